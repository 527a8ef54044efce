"""The pages from which an operator acts: the sign-in, the overrides, and the preview of one."""

from urllib.parse import urlencode

from daemon.control.alarms.alarm import Alarm
from daemon.control.alarms.wording import local_time, text_of
from daemon.control.operator_actions import described
from daemon.control.operator_overrides import WHOLE_PLANT, OperatorOverrides, device_overrides
from daemon.control.override_preview import OverridePreview
from daemon.report.forms import REASON, Form, FormField
from daemon.report.page import Hyperlink, KeyFigure, Notice, Page, Section, number
from daemon.settings import Settings
from ies_model.core.calendar import HOUR_S, iso
from ies_model.devices.device import Hold
from ies_model.events import Code, Priority

MIN_SHOWN_KWH = 0.5


def address(route: str, settings: Settings) -> str:
    """A site's route as a relative link, which also works behind a proxy's path."""
    return f"./{route}?{urlencode({'site': settings.name})}"


def _page(settings: Settings, subtitle: str, notices: list[Notice], sections: list[Section]) -> Page:
    back = Hyperlink("Back to the site", address("", settings))
    return Page(settings.name, subtitle, notices, sections=sections, links=[back])


def refusal_page(settings: Settings, reason: str) -> Page:
    return _page(settings, "", [Notice("Nothing was changed:", f"{reason}.", "alarm")], [])


def sign_in_page(settings: Settings, refusal: str = "") -> Page:
    fields = [
        FormField("name", "Name", autocomplete="username"),
        FormField("password", "Password", "password", autocomplete="current-password"),
    ]
    form = Form(address("sign-in", settings), "Sign in", {}, fields)
    return _page(
        settings, "", [Notice(refusal, level="alarm")] if refusal else [], [Section("Sign in", [form])]
    )


def acknowledge_form(settings: Settings, alarm: Alarm) -> Form:
    return Form(
        address("operate", settings),
        "Acknowledge",
        {"action": "acknowledge", "alarm": alarm.identity},
        [REASON],
    )


def operate_page(settings: Settings, overrides: OperatorOverrides, operator: str, now: int) -> Page:
    """The forms for a new override, for releasing each, and for local control."""
    target = address("operate", settings)
    fields = [
        FormField(
            "device",
            "Device",
            choices={name: device.label or name for name, device in settings.devices.items()},
        ),
        FormField("state", "Hold it", choices={"off": "off", "on": "on"}),
        FormField("from", "From (empty for now)", "datetime-local", is_required=False),
        FormField("until", "Until", "datetime-local"),
        REASON,
    ]
    note = f"Times are in {settings.timezone}. An override is no way to make a machine safe to work on."
    releases = [
        Form(
            target,
            "Release",
            {"action": "release", "device": name, "from": iso(override.start.timestamp())},
            [REASON],
            described(settings, name, override),
        )
        for name, override in sorted(device_overrides(overrides), key=lambda pair: pair[1].start)
        if override.until.timestamp() > now
    ]
    if WHOLE_PLANT in overrides:
        since = local_time(overrides[WHOLE_PLANT].start.timestamp(), settings)
        state = f"The plant has been under local control since {since}."
        local = Form(target, "Hand back to iesd", {"action": "take_back"}, [REASON], note=state)
    else:
        effect = (
            "iesd stops all setpoints and its heartbeat. The plant takes over when its watchdog runs out."
        )
        local = Form(target, "Hand to local control", {"action": "hand_over"}, [REASON], note=effect)
    sections = [
        Section("New override", [Form(target, "Preview", {"action": "preview"}, fields, note=note)]),
        Section("Overrides", releases),
        Section("Local control", [local]),
        Section("Account", [Form(address("sign-out", settings), "Sign out", {})]),
    ]
    return _page(settings, f"Signed in as {operator}", [], sections)


def preview_page(
    settings: Settings, name: str, override: Hold, why: str, preview: OverridePreview | str
) -> Page:
    """What an override would do, or why that is not known, with the form that confirms it."""
    hidden = {
        "action": "override",
        "device": name,
        "state": "on" if override.on else "off",
        "from": iso(override.start.timestamp()),
        "until": iso(override.until.timestamp()),
    }
    form = Form(address("operate", settings), "Confirm", hidden, [REASON._replace(value=why)])
    title = described(settings, name, override)
    if isinstance(preview, str):
        unknown = Notice("Its effect is not known:", f"{preview}.", "warning")
        return _page(settings, "Nothing is changed yet", [unknown], [Section(title, [form])])
    more_kwh = {carrier: after - before for carrier, (before, after) in preview.unmet_kwh.items()}
    notices = [
        Notice(
            f"{number(kwh)} kWh of the {carrier} load would go unmet.",
            "The cost leaves that out.",
            "critical",
        )
        for carrier, kwh in more_kwh.items()
        if kwh >= MIN_SHOWN_KWH
    ]
    for warning in preview.new_warnings:
        if warning.code.priority >= Priority.HIGH and warning.code != Code.SHORTFALL:
            words = text_of(warning, settings)
            notices.append(Notice(f"{words.title}.", words.happened, "warning"))
    unmet_kwh = sum(after for _, after in preview.unmet_kwh.values())
    figures = [
        KeyFigure("Extra cost", number(preview.extra_cost), settings.currency, "against the plan in force"),
        KeyFigure(
            "Unmet load",
            number(unmet_kwh),
            "kWh",
            "every load is met" if unmet_kwh < MIN_SHOWN_KWH else "in all",
        ),
    ]
    section = Section(title, [form], _limits_of(preview, override, settings), figures)
    return _page(settings, "Nothing is changed yet", notices, [section])


def _limits_of(preview: OverridePreview, override: Hold, settings: Settings) -> str:
    """Say what the figures do not cover."""
    notes = []
    if preview.moved_to is not None:
        start = local_time(preview.moved_to, settings)
        notes.append(
            f"No forecast reaches that far, so these figures are for the same override from {start}."
        )
    hours = (override.until - override.start).total_seconds() / HOUR_S
    if preview.planned_hours < hours:
        notes.append(f"They cover only the first {preview.planned_hours:.0f} of its {number(hours)} hours.")
    return " ".join(notes)

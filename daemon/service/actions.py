"""Carries out the form that a signed-in operator has sent."""

import threading
import time
from collections.abc import Mapping
from datetime import datetime

import structlog

from daemon.control.operator_actions import OperatorActions, new_override, with_override
from daemon.control.operator_overrides import read_operator_overrides
from daemon.control.override_preview import OverridePreview, preview_override
from daemon.report.operate import preview_page
from daemon.report.page import Page
from daemon.service.gathering import site_state
from daemon.service.runner import Runner
from daemon.settings import Settings
from daemon.settings.local_time import epoch_of
from ies_model.devices.device import Hold
from ies_model.errors import InputError, PlanningError

log = structlog.get_logger(__name__)
_previewing = threading.Lock()  # one at a time, so that previews leave the workers to the cycles


def carry_out(runner: Runner, operator: str, form: Mapping[str, str]) -> Page | None:
    """Return the page of a preview, or None once the action is done. A refusal is an `InputError`."""
    settings, action = runner.settings, form.get("action")
    actions = OperatorActions(settings, operator, _given(form, "why", "a reason"), int(time.time()))
    if action == "preview":
        return _preview(runner, actions, form)
    if action == "acknowledge":
        _acknowledge(runner, actions, _given(form, "alarm", "an alarm"))
    elif action == "override":
        actions.set_override(_given(form, "device", "a device"), _override(actions, form))
    elif action == "release":
        actions.release_override(_given(form, "device", "a device"), _time(form, "from", settings))
    elif action == "hand_over":
        actions.hand_over()
    elif action == "take_back":
        actions.take_back()
    else:
        raise InputError("there is no such action")
    log.info("operator action", site=settings.name, action=action, who=operator, why=actions.why)
    runner.apply_operator_overrides()  # so that the next page shows the new plan
    return None


def _given(form: Mapping[str, str], key: str, what: str) -> str:
    if not form.get(key):
        raise InputError(f"give {what}")
    return form[key]


def _time(form: Mapping[str, str], key: str, settings: Settings) -> int | None:
    if not form.get(key):
        return None
    try:
        given = datetime.fromisoformat(form[key])
    except ValueError:
        raise InputError(f"write the time for '{key}' like 2027-03-01T18:00") from None
    if not 1971 <= given.year <= 2200:
        raise InputError(f"the time for '{key}' is not between 1971 and 2200")
    return epoch_of(given, settings)


def _override(actions: OperatorActions, form: Mapping[str, str]) -> Hold:
    settings, now = actions.settings, actions.now
    if form.get("state") not in ("on", "off"):
        raise InputError("say whether to hold it on or off")
    if (until := _time(form, "until", settings)) is None:
        raise InputError("give the override's end")
    return new_override(settings, form["state"] == "on", _time(form, "from", settings) or now, until, now)


def _acknowledge(runner: Runner, actions: OperatorActions, identity: str) -> None:
    chosen = [
        alarm
        for alarm in runner.alarms.standing()
        if alarm.identity == identity and not alarm.acknowledgement
    ]
    if not chosen:
        raise InputError("that alarm has cleared, or someone has acknowledged it")
    runner.alarms.take_acknowledgements(actions.acknowledge(chosen))


def _preview(runner: Runner, actions: OperatorActions, form: Mapping[str, str]) -> Page:
    settings, name, override = actions.settings, _given(form, "device", "a device"), _override(actions, form)
    overrides = with_override(settings, read_operator_overrides(settings), name, override, actions.now)
    preview: OverridePreview | str
    try:
        with _previewing:
            last = site_state(runner, actions.now).current
            preview = preview_override(settings, overrides, name, override, last, runner.solve)
    except PlanningError as error:
        preview = str(error)
    return preview_page(settings, name, override, actions.why, preview)

"""The operator's table of each device now: its setpoint, what is measured, and whether the two agree."""

from collections.abc import Iterator, Mapping

from daemon.control.outcome import Outcome
from daemon.inputs import setpoint_tracking
from daemon.inputs.commands import Commands
from daemon.inputs.device_signals import DeviceSignals
from daemon.inputs.excuses import may_have_switched_itself, was_driven
from daemon.inputs.observation import Observation
from daemon.report.page import Badge, Table, number
from daemon.settings import Settings
from ies_model.core.base import StepFields
from ies_model.devices.component import ACTIVATION, Component, FieldKind, load_name
from ies_model.operation import closes_balance
from ies_model.state import State

NO_BREAK_SPACE = "\N{NO-BREAK SPACE}"
MIN_SHOWN_KW = 0.5  # less rounds to nothing


def now_table(
    settings: Settings,
    last: Outcome | None,
    setpoints: Mapping[str, StepFields],
    observation: Observation,
    *,
    is_standby: bool = False,
) -> Table:
    """A row for each device. `setpoints` are those that are valid, or in advisory mode the advice."""
    window = settings.window(settings.step_start(observation.now), 1, {}, State())
    rows: list[list[str | Badge]] = []
    for name in settings.devices:
        signals = DeviceSignals(settings, name, observation, Commands(), window)
        device = signals.device
        measured = _measured(signals)
        setpoint = {
            field: value
            for field, value in setpoints.get(name, {}).items()
            if field in device.fields and field != "soc"
        }
        rows.append(
            [
                settings.devices[name].label or name,
                _in_words(device, setpoint) or "none",
                _in_words(device, measured) or "no reading",
                Badge("other service") if is_standby else _tracking_badge(signals, last, setpoint, measured),
            ]
        )
    headers = ["Device", "Advice" if settings.advisory else "Setpoint", "Measured", "State"]
    return Table("", headers, rows, " ".join(_load_notes(settings, setpoints)), text_columns=4)


def _load_notes(settings: Settings, setpoints: Mapping[str, StepFields]) -> Iterator[str]:
    """Sentences on the demand response and the unmet load in this step."""
    for carrier in settings.loads:
        load = setpoints.get(load_name(carrier), {})
        demand_kw = load.get("demand_kw", 0)
        shift_kw = demand_kw - load.get("baseline_kw", demand_kw)
        if abs(shift_kw) >= MIN_SHOWN_KW:
            verb = "rise" if shift_kw > 0 else "fall"
            yield f"The {carrier} load is to {verb} by {number(abs(shift_kw))} kW."
        if load.get("shortfall_kw", 0) >= MIN_SHOWN_KW:
            yield f"{number(load['shortfall_kw'])} kW of the {carrier} load go unmet."


def _measured(signals: DeviceSignals) -> StepFields:
    """A device's recent readings, and the last value of each of its flags."""
    device = signals.device
    found = {field: signals.fresh(field) for field in (*device.fields, *device.state_flags)}
    for field in found:
        if device.kind_of(field) == FieldKind.FLAG and len(values := signals.valid(field).values):
            found[field] = float(values[-1])  # it holds however old it is
    return {field: value for field, value in found.items() if value is not None}


def _in_words(device: Component, fields: StepFields) -> str:
    """Describe a device's fields: its status, the flows that are not zero, and its state of charge."""
    flows_kw = {
        key: fields[key] for key in device.fields if key in fields and device.kind_of(key) == FieldKind.FLOW
    }
    if (unit := device.dispatchable) and unit.load_field in flows_kw:  # the others follow from it
        flows_kw = {unit.load_field: flows_kw[unit.load_field]}
    parts = [
        f"{key.removesuffix('_kw').replace('_', ' ')} {number(kw)}{NO_BREAK_SPACE}kW"
        for key, kw in flows_kw.items()
        if kw >= MIN_SHOWN_KW
    ]
    if "on" in fields:
        parts.insert(0, "on" if fields["on"] > 0.5 else "off")
    elif flows_kw and not parts:
        parts = [f"0{NO_BREAK_SPACE}kW"]
    if "soc" in fields:
        parts.append(f"{fields['soc']:.0%}{NO_BREAK_SPACE}full")
    for flag in device.state_flags:
        if flag in fields:
            label = flag.replace("_", " ")
            parts.append(label if fields[flag] else f"not {label}")
    return ", ".join(parts)


def _tracking_badge(
    signals: DeviceSignals, last: Outcome | None, setpoint: StepFields, measured: StepFields
) -> Badge:
    """Say how well a device tracks its setpoint.

    The estimator's findings come first. Then comes a plain comparison, which shows a deviation before the
    estimator counts it.
    """
    settings, name = signals.settings, signals.name
    if last and name in last.plant.devices and not last.plant.devices[name].in_service:
        return Badge("tripped", "alarm")
    if last and name in last.plant.not_following:
        return Badge("not following", "alarm")
    if settings.advisory:
        return Badge("not controlled")
    if not last or not setpoint:
        return Badge("local control", "warning")
    if not (judged := setpoint_tracking.judged_fields(signals)):
        return Badge("no target")
    compared = [field for field in ("on", *judged) if field in setpoint and field in measured]
    if not compared:
        return Badge("unknown")
    if all(
        abs(setpoint[field] - measured[field]) <= _tolerance(signals, field, setpoint[field])
        for field in compared
    ):
        return Badge("following")
    if signals.fresh(ACTIVATION):
        return Badge("activated")
    is_stopped = setpoint.get("on") == 1 and measured.get("on") == 0
    may_balance = (
        closes_balance(settings, name) or name in settings.balancing_storages or was_driven(signals, 0)
    )
    if may_balance and (not is_stopped or may_have_switched_itself(signals, is_on=False)):
        return Badge("balancing")
    return Badge("changing") if signals.now - last.now <= signals.lag_s else Badge("off target", "warning")


def _tolerance(signals: DeviceSignals, field: str, setpoint: float) -> float:
    """How far a reading may be from its setpoint, and still count as following it."""
    if field == "on":
        return 0.5
    return max(setpoint_tracking.tolerance_kw(signals, field), signals.tolerance_kw(setpoint))

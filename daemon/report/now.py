"""Each device now: what it is told, what is measured, and whether the two agree."""

from collections.abc import Iterator, Mapping

from daemon.control.outcome import Outcome
from daemon.inputs import setpoint_tracking
from daemon.inputs.commands import Commands
from daemon.inputs.device_signals import DeviceSignals
from daemon.inputs.observation import Observation
from daemon.report.page import Badge, Table, number
from daemon.settings import Settings
from ies_model.core.base import StepFields
from ies_model.devices.component import Component, FieldKind, load_name
from ies_model.operation import closes_balance
from ies_model.state import State

SPACE = "\N{NO-BREAK SPACE}"
SHOWN_KW = 0.5  # less rounds to nothing


def now_table(
    settings: Settings, last: Outcome | None, told: Mapping[str, StepFields], observation: Observation
) -> Table:
    """`told` holds the setpoints that are valid, or in advisory mode the advice."""
    window = settings.window(settings.step_start(observation.now), 1, {}, State())
    rows: list[list[str | Badge]] = []
    for name in settings.devices:
        signals = DeviceSignals(settings, name, observation, Commands(), window)
        device, own, measured = signals.device, told.get(name, {}), _measured(signals)
        wanted = {key: value for key, value in own.items() if key in device.fields and key != "soc"}
        rows.append(
            [
                name,
                _in_words(device, wanted) or "nothing",
                _in_words(device, measured) or "no reading",
                _verdict(signals, last, wanted, measured),
            ]
        )
    headers = ["Device", "Advice" if settings.advisory else "Told", "Measured", "State"]
    return Table("", headers, rows, " ".join(_of_loads(settings, told)), text_columns=4)


def _of_loads(settings: Settings, told: Mapping[str, StepFields]) -> Iterator[str]:
    for carrier in settings.loads:
        load = told.get(load_name(carrier), {})
        if (
            abs(shift_kw := load.get("demand_kw", 0) - load.get("baseline_kw", load.get("demand_kw", 0)))
            >= SHOWN_KW
        ):
            verb = "rise" if shift_kw > 0 else "fall"
            yield f"The {carrier} load is to {verb} by {number(abs(shift_kw))} kW."
        if load.get("shortfall_kw", 0) >= SHOWN_KW:
            yield f"{number(load['shortfall_kw'])} kW of the {carrier} load go unmet."


def _measured(signals: DeviceSignals) -> StepFields:
    device = signals.device
    found = {field: signals.fresh(field) for field in (*device.fields, *device.state_flags)}
    for field in found:
        if device.kind_of(field) == FieldKind.FLAG and len(values := signals.valid(field).values):
            found[field] = float(values[-1])  # it holds however old it is
    return {field: value for field, value in found.items() if value is not None}


def _in_words(device: Component, fields: StepFields) -> str:
    """The status, the flows that are not zero, and the level."""
    flows_kw = {
        key: fields[key] for key in device.fields if key in fields and device.kind_of(key) == FieldKind.FLOW
    }
    if (unit := device.dispatchable) and unit.load_field in flows_kw:  # the others follow from it
        flows_kw = {unit.load_field: flows_kw[unit.load_field]}
    parts = [
        f"{key.removesuffix('_kw').replace('_', ' ')} {number(kw)}{SPACE}kW"
        for key, kw in flows_kw.items()
        if kw >= SHOWN_KW
    ]
    if "on" in fields:
        parts.insert(0, "on" if fields["on"] > 0.5 else "off")
    elif flows_kw and not parts:
        parts = [f"0{SPACE}kW"]
    if "soc" in fields:
        parts.append(f"{fields['soc']:.0%}{SPACE}full")
    for flag in (flag for flag in device.state_flags if flag in fields):
        parts.append(flag.replace("_", " ") if fields[flag] else f"not {flag.replace('_', ' ')}")
    return ", ".join(parts)


def _verdict(signals: DeviceSignals, last: Outcome | None, told: StepFields, measured: StepFields) -> Badge:
    """The estimator's findings first. Else a plain comparison, which shows a departure before it counts."""
    settings, name = signals.settings, signals.name
    if last and name in last.plant.devices and not last.plant.devices[name].in_service:
        return Badge("tripped", "alarm")
    if last and name in last.plant.not_following:
        return Badge("not following", "alarm")
    if settings.advisory:
        return Badge("not controlled")
    if not last or not told:
        return Badge("local control", "warning")
    if not (judged := setpoint_tracking.judged_fields(signals)):
        return Badge("no target")
    compared = [field for field in ("on", *judged) if field in told and field in measured]
    if not compared:
        return Badge("unknown", "warning")
    if all(abs(told[field] - measured[field]) <= _slack(signals, field, told[field]) for field in compared):
        return Badge("following", "good")
    if closes_balance(settings, name) or name in settings.balancing_storages:
        return Badge("balancing", "good")
    return Badge("changing") if signals.now - last.now <= signals.lag_s else Badge("off target", "warning")


def _slack(signals: DeviceSignals, field: str, told: float) -> float:
    return (
        0.5
        if field == "on"
        else max(setpoint_tracking.tolerance_kw(signals, field), signals.tolerance_kw(told))
    )

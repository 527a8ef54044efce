"""The points that a site needs or could use: what `iesd points` lists."""

from collections.abc import Iterator
from enum import StrEnum
from typing import NamedTuple

from daemon.ledger.booking.pricing import Pricing
from daemon.settings import Settings
from daemon.settings.net_power import NET_KW, directions_of
from ies_model.core.base import LARGEST
from ies_model.core.varying import largest
from ies_model.devices.balancing import ExchangeLimits
from ies_model.devices.component import ACTIVATION, Component, FieldKind, load_name

MEANINGS = {
    "on": "1 for running, 0 for stopped",
    "in_service": "0 while it is tripped or out of service, else 1",
    "manual": "1 while it is in manual mode, else 0",
    "soc": "State of charge",
    "import_kw": "Power bought",
    "export_kw": "Power sold",
    "charge_kw": "Charging power",
    "discharge_kw": "Discharging power",
    "power_kw": "Electric output",
    "heat_kw": "Heat flow",
    "fuel_kw": "Fuel input",
    "input_kw": "Power taken in",
    "output_kw": "Output",
    "curtailed_kw": "Power that is curtailed",
    "demand_kw": "The load",
    "baseline_kw": "The load before demand response",
    "shortfall_kw": "Load that is not met",
    "surplus_kw": "Supply beyond the load",
    "shifted_in_kw": "Load that is moved into this step",
    "shifted_out_kw": "Load that is moved out of this step",
    "exchange_min_kw": "Below this net import it charges more",
    "exchange_soc_max": "The SoC up to which it holds exchange_min_kw",
    "exchange_max_kw": "Above this net import it discharges more",
    "exchange_soc_min": "The SoC down to which it holds exchange_max_kw",
    "peak_max_kw": "Above this net import it discharges more in any case",
    "peak_soc_min": "The SoC down to which it holds peak_max_kw",
    "charge_limit_kw": "The most that it may charge",
    "discharge_limit_kw": "The most that it may discharge",
    "valid_until": "When the setpoint expires",
    ACTIVATION: "Reserve that the aggregator has activated, positive when it gives to the site",
    NET_KW: "Net power, positive when it gives to the site",
}
EITHER_SIGN = (
    "exchange_min_kw",
    "exchange_max_kw",
    "peak_max_kw",
    "substitution_kw",
    "price_response_kw",
    ACTIVATION,
)


class Need(StrEnum):
    REQUIRED = "required"
    RECOMMENDED = "recommended"
    OPTIONAL = "optional"


class ListedPoint(NamedTuple):
    """One value that passes between iesd and the plant."""

    direction: str  # `write` or `read`, as iesd sees it
    device: str  # empty for the heartbeat
    field: str
    need: Need
    purpose: str
    unit: str = ""
    lowest: float | None = None
    highest: float | None = None

    @property
    def key(self) -> str:
        """Its key in a link's table."""
        return f"{self.direction}.{self.device}.{self.field}" if self.device else self.field


HEARTBEAT = ListedPoint(
    "write",
    "",
    "heartbeat",
    Need.REQUIRED,
    "Counts up with each repeat. Go to local control when it stands still for two minutes",
    "count",
    1,
    127,
)


def site_points(settings: Settings) -> list[ListedPoint]:
    """The heartbeat, then every setpoint, and then every reading."""
    names = [*settings.devices, *map(load_name, settings.loads)]
    booked = Pricing(settings).needed
    points = [HEARTBEAT]
    for name in names:
        points += [_point(settings, "write", name, *use) for use in _setpoints(settings, name)]
    for name in names:
        quantities = booked[name] if name in settings.devices else ()
        meters = {settings.components[name].meter_for(quantity) for quantity in quantities}
        points += [_point(settings, "read", name, *use) for use in _readings(settings, name, meters)]
    return points


def _setpoints(settings: Settings, name: str) -> Iterator[tuple[str, Need, str]]:
    """Each field that can be written, with its need and use."""
    component = settings.components[name]
    is_balanced_by_plant = bool(component.storage and component.storage.regulation == "plant")
    for field in component.setpoint_fields:
        if field in ExchangeLimits._fields and is_balanced_by_plant:
            yield field, Need.REQUIRED, "The plant's controller balances by it"
        elif field in component.commanded_fields and not component.connection and field != "demand_kw":
            yield field, Need.REQUIRED, "A setpoint to follow"
        elif component.weather_driven:
            yield field, Need.RECOMMENDED, "While curtailed_kw is above 0, hold the output down to output_kw"
        else:
            yield field, Need.OPTIONAL, "The plan's value, for information"
    if directions := directions_of(component):
        yield NET_KW, Need.OPTIONAL, f"In place of {' and '.join(directions)}"
    yield "valid_until", Need.OPTIONAL, "For a PLC that times setpoints by its own clock"


def _readings(settings: Settings, name: str, meters: set[str | None]) -> Iterator[tuple[str, Need, str]]:
    """Each field that can be read, with its need and use. The ledger books the `meters`."""
    component = settings.components[name]
    is_commanded = bool(component.storage or component.dispatchable)
    carrier = component.connection.carrier if component.connection else None
    is_unsupplied = any(name == load_name(load) and not settings.supplies(load) for load in settings.loads)
    for field in component.telemetry_fields:
        if field in component.state_telemetry:
            yield field, Need.REQUIRED, "Each plan starts from it"
        elif field in meters:
            yield field, Need.REQUIRED, "The ledger books it"
        elif carrier == "electricity" and field in component.fields:
            yield field, Need.RECOMMENDED, "Shows whether the grid limits hold"
        elif is_commanded and field in settings.devices[name].pinnable_fields:
            yield field, Need.RECOMMENDED, "Shows whether it follows its setpoint"
        elif is_commanded and field in ("in_service", "manual"):
            yield field, Need.RECOMMENDED, "iesd plans around it within a minute"
        elif name in settings.held_reserves.covered and field == "in_service":
            yield field, Need.RECOMMENDED, "Shows an outage, so that the reserve takes over"
        elif name in settings.held_reserves.sellers and field == ACTIVATION:
            yield field, Need.RECOMMENDED, "Keeps iesd from working against an activation"
        elif is_unsupplied and field == "demand_kw":
            yield field, Need.RECOMMENDED, "Shows whether the load is met"
        else:
            yield field, Need.OPTIONAL, "It is stored as telemetry"
    if directions := directions_of(component):
        yield NET_KW, Need.OPTIONAL, f"In place of {' and '.join(directions)}"


def _point(settings: Settings, direction: str, name: str, field: str, need: Need, use: str) -> ListedPoint:
    meaning = MEANINGS.get(field, field.removesuffix("_kw").replace("_", " ").capitalize())
    unit_and_range = _unit_and_range(settings.components[name], field)
    return ListedPoint(direction, name, field, need, f"{meaning}. {use}", *unit_and_range)


def _unit_and_range(component: Component, field: str) -> tuple[str, float | None, float | None]:
    kind = component.kind_of(field)
    if field == "valid_until":
        return "Unix time", None, None
    if kind == FieldKind.FLAG:
        return "status", 0, 1
    if kind == FieldKind.SOC or (field in ExchangeLimits._fields and not field.endswith("_kw")):
        return "fraction", 0, 1
    if kind == FieldKind.AMOUNT:
        return "", 0, None
    if field in EITHER_SIGN:
        return "kW", None, None
    if field == NET_KW and (directions := directions_of(component)):
        giving_kw, taking_kw = (_largest_kw(component, flow) for flow in directions)
        return "kW", taking_kw and -taking_kw, giving_kw
    return "kW", 0, _largest_kw(component, field)


def _largest_kw(component: Component, field: str) -> float | None:
    """The most that the site file allows a flow. None if it sets no limit."""
    limits = {}
    if storage := component.storage:
        limits = dict.fromkeys(("charge_kw", "charge_limit_kw"), storage.charge_max_kw)
        limits |= dict.fromkeys(("discharge_kw", "discharge_limit_kw"), storage.discharge_max_kw)
    elif connection := component.connection:
        limits = {"import_kw": connection.import_max_kw, "export_kw": connection.export_max_kw}
    elif unit := component.dispatchable:
        limits = {unit.load_field: unit.max_kw}
    largest_kw = largest(limits.get(field, component.rating_kw))
    return largest_kw if largest_kw < LARGEST else None

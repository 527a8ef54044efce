"""The device types, and the interface that all other code uses in their place. Start with `component.py`.

The interface:
    component.py        `Component`: what every device and load provides
    capabilities.py     What a device can do, as other code sees it
    energy_storage.py   The largest of those capabilities: storing energy
    device.py           `Device`: outages, operator overrides and stuck devices

The types of a site file:
    supply.py           A grid connection; with demand_charge.py, energy_blocks.py and commitment.py
    renewable.py        Wind, PV or solar heat
    chp.py              Combined heat and power
    genset.py, boiler.py, heat_pump.py, converter.py
    kalina.py           Power from heat
    storage.py          A battery or a tank; with energy_balance.py, taper.py and balancing.py
    dump.py             Sheds a carrier. It is the shortest example
    loads.py            A carrier's load; with demand_response.py
    cross_device.py     Limits and exclusions across devices

What several types share:
    unit.py             Unit commitment; with ramp.py
    modulating.py       Units whose flows all follow from one load
    part_load.py        Piecewise linear part-load curves
    daily.py            A limit on starts or cycles in a day
    bonus.py            A payment for output

A built-in type is a file in this folder and its entry in `BuiltInDevice`. Any other is added with
`register_device`, or by a package's entry point in the group `iesd.devices`.
"""

from importlib.metadata import entry_points
from typing import Annotated, Any, TypeVar, get_args

from pydantic import (
    Field,
    SerializationInfo,
    SerializerFunctionWrapHandler,
    ValidatorFunctionWrapHandler,
    WrapSerializer,
    WrapValidator,
)

from ies_model.devices import (
    boiler,
    chp,
    converter,
    dump,
    genset,
    heat_pump,
    kalina,
    renewable,
    storage,
    supply,
    unit,
)
from ies_model.devices.device import Device
from ies_model.state import ADDED_STATE_KEYS

ENTRY_POINT_GROUP = "iesd.devices"
BuiltInDevice = (
    supply.Supply
    | renewable.Renewable
    | chp.Chp
    | genset.Genset
    | boiler.Boiler
    | heat_pump.HeatPump
    | converter.Converter
    | kalina.Kalina
    | storage.Storage
    | dump.Dump
)
UNIT_KEYS = tuple(unit.Unit.model_fields)  # those that all units share, which the reference lists once
DeviceType = TypeVar("DeviceType", bound=type[Device])


def _type_name(device_type: type[Device]) -> str:
    """What a site file writes as `type`."""
    field = device_type.model_fields.get("type")
    names = get_args(field.annotation) if field else ()
    if len(names) != 1:
        raise TypeError(f'{device_type.__name__} needs a key such as type: Literal["my_device"]')
    return str(names[0])


_BUILT_IN_NAMES = [_type_name(device_type) for device_type in get_args(BuiltInDevice)]
_registered: dict[str, type[Device]] = {}


def register_device(device_type: DeviceType) -> DeviceType:
    """Lets site files use a type of device that is defined outside this package. Works as a decorator."""
    name = _type_name(device_type)
    if name in _BUILT_IN_NAMES:
        raise TypeError(f"{name} is a built-in type of device; choose another name")
    _registered[name] = device_type
    ADDED_STATE_KEYS.update(device_type.state_flags, device_type.state_readings)
    return device_type


def _added_type(name: object) -> type[Device] | None:
    """The registered type of this name. An entry point is loaded only when a site file asks for it."""
    if not isinstance(name, str) or name in _BUILT_IN_NAMES:
        return None
    if name not in _registered:
        for entry_point in entry_points(group=ENTRY_POINT_GROUP, name=name):
            register_device(entry_point.load())
    return _registered.get(name)


def _validate(given: Any, as_built_in: ValidatorFunctionWrapHandler) -> Any:
    name = given.get("type") if isinstance(given, dict) else getattr(given, "type", None)
    added_type = _added_type(name)
    return added_type.model_validate(given) if added_type else as_built_in(given)


def _serialize(device: Any, as_built_in: SerializerFunctionWrapHandler, info: SerializationInfo) -> Any:
    if device.type in _BUILT_IN_NAMES:
        return as_built_in(device)
    return device.model_dump(mode=info.mode, by_alias=info.by_alias)


AnyDevice = Annotated[
    BuiltInDevice, Field(discriminator="type"), WrapValidator(_validate), WrapSerializer(_serialize)
]

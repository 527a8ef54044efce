"""The device types. A new one is a file in this folder and its entry in `AnyDevice`."""

from typing import Annotated

from pydantic import Field

from ies_model.devices import boiler, chp, converter, dump, heat_pump, kalina, renewable, storage, supply

AnyDevice = Annotated[
    supply.Supply
    | renewable.Renewable
    | chp.Chp
    | boiler.Boiler
    | heat_pump.HeatPump
    | converter.Converter
    | kalina.Kalina
    | storage.Storage
    | dump.Dump,
    Field(discriminator="type"),
]

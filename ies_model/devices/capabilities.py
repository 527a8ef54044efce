"""What a device can do, as the code outside this package sees it.

A device declares a capability by returning one of these from the property of that name; see `Component`.
The largest, `EnergyStorage`, has its own file, and `BonusClaim` is in `bonus.py`.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ies_model.core.base import Array
from ies_model.core.signals import Signal
from ies_model.core.window import Window
from ies_model.devices.commitment import Commitment
from ies_model.devices.demand_charge import Peak
from ies_model.devices.energy_blocks import BlockTariff

if TYPE_CHECKING:
    from ies_model.devices.device import Device


class GridConnection(NamedTuple):
    """A device that buys a carrier, and may sell it. It has the fields `import_kw` and `export_kw`."""

    device: "Device"
    carrier: str
    import_max_kw: Signal
    export_max_kw: Signal
    price: Signal  # for `kwh_per_unit`, as is the export price
    export_price: Signal
    kwh_per_unit: float
    emission_kg_per_kwh: Signal
    contract_kg_per_kwh: Signal | None
    emission_source: str | None
    peaks: list[Peak]  # one for each demand charge
    rebates: list[Peak]  # the charges with a negative price, which only lower the rate of those
    block_tariff: BlockTariff
    commitments: Mapping[str, Commitment] = {}

    def import_limit_kw(self, window: Window) -> Array:
        """The limit in each step; zero while the connection is out. `window` is the device's view."""
        return self.device.limit(self.import_max_kw, window)

    def export_limit_kw(self, window: Window) -> Array:
        return self.device.limit(self.export_max_kw, window)

    def import_price_per_kwh(self, window: Window) -> Array:
        return window.values(self.price) / self.kwh_per_unit

    def marginal_price_per_kwh(self, window: Window, carbon_per_kg: float | Array) -> Array:
        """What one more imported kWh costs, with its emissions and energy block, in the device's view.

        Demand charges are not in it, since they are paid on one interval only.
        """
        price = self.import_price_per_kwh(window) + carbon_per_kg * window.values(self.emission_kg_per_kwh)
        if self.block_tariff.blocks:
            price += self.block_tariff.marginal_per_kwh(window)
        return np.asarray(price)

    def export_price_per_kwh(self, window: Window) -> Array:
        """The marginal income of exporting. Exports earn no carbon credit."""
        return window.values(self.export_price) / self.kwh_per_unit


class Dispatchable(NamedTuple):
    """A unit whose load is set within a range. If the device `switches`, that is its range while on."""

    load_field: str
    min_kw: float  # the range, as wide as it can ever be
    max_kw: float
    ramp_kw_per_hour: float | None
    running_meters: tuple[str, ...]  # the fields whose readings show whether it runs


class WeatherDriven(NamedTuple):
    """A generator that the weather drives. It has the fields `output_kw` and `curtailed_kw`."""

    carrier: str
    available_kw: Signal
    rated_kw: float | None
    key: str = "available_kw"  # of that signal, in the device's table


class Cogeneration(NamedTuple):
    """A unit that makes power and heat from one fuel, whose emissions the ledger splits between the two."""

    fuel: str
    fields: tuple[str, str, str]  # its power, heat and fuel
    corners_kw: Array  # [corner, field]: its operating region

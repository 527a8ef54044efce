"""The capability of storing energy: the state of charge (SoC), its limits, and the power that they allow."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from ies_model.core.base import Array, clip
from ies_model.core.signals import Signal
from ies_model.core.varying import largest, smallest
from ies_model.core.window import Window
from ies_model.devices.balancing import Stock
from ies_model.devices.daily import DailyLimit
from ies_model.devices.energy_balance import EnergyBalance
from ies_model.devices.taper import Taper, TaperStep

if TYPE_CHECKING:
    from ies_model.devices.device import Device

FLOWS = ("charge_kw", "discharge_kw")


class EnergyStorage(NamedTuple):
    """What a device that stores energy tells the rest of iesd.

    Such a device has the fields `charge_kw`, `discharge_kw` and `soc`. Its model has the variable
    `level_kwh`, the stored energy, and the energy balance `level`. `StorageDevice` provides all of those.
    A `window` here is the device's view of it.
    """

    device: "Device"
    carrier: str
    capacity_kwh: float
    charge_max_kw: Signal
    discharge_max_kw: Signal
    balance: EnergyBalance = EnergyBalance()
    soc_min: Signal = 0.0
    soc_max: Signal = 1.0
    soc_final: float = 0.5  # the lowest SoC at the horizon's end
    wear_per_kwh: Signal = 0.0
    regulation: Literal["fixed", "plant", "iesd"] = "fixed"  # who balances the grid exchange with it
    charge_taper: Sequence[TaperStep] = ()
    max_cycles_per_day: float | None = None

    @property
    def balances_in_real_time(self) -> bool:
        return self.regulation != "fixed"

    @property
    def taper(self) -> Taper:
        return Taper(self.charge_taper, self.capacity_kwh, self.balance)

    @property
    def cycle_limit(self) -> DailyLimit | None:
        if self.max_cycles_per_day is None:
            return None
        return DailyLimit("cycles_today", self.max_cycles_per_day)

    def cycles(self, discharged_kwh: Array | float) -> Array:
        """The full cycles that a discharge amounts to."""
        return np.asarray(self.balance.drawn(discharged_kwh) / self.capacity_kwh)

    def start_soc(self, window: Window) -> float:
        """The SoC at the window's start. Where the state has none, `soc_final`."""
        soc = window.device_state.soc
        return self.soc_final if soc is None else soc

    def start_kwh(self, window: Window) -> float:
        return self.capacity_kwh * self.start_soc(window)

    # --- SoC limits

    def soc_limits(self, window: Window) -> tuple[Array, Array]:
        """The lowest and the highest SoC at each step's end.

        Where they cross, the highest wins. A limit that is unknown is as wide as it can be.
        """
        ceiling = np.fmin(window.values(self.soc_max), largest(self.soc_max))
        floor = np.fmax(window.values(self.soc_min), smallest(self.soc_min))
        return np.minimum(floor, ceiling), ceiling

    def soc_limits_ahead(self, window: Window) -> tuple[Array, Array] | None:
        """The SoC range from which the later limits can still be kept. None if the limits are constant."""
        if not callable(self.soc_min) and not callable(self.soc_max):
            return None
        low_kwh, high_kwh = (self.capacity_kwh * limit for limit in self.soc_limits(window))
        hours = window.hours
        kept = self.balance.kept_share(hours)
        charge_kw = np.nan_to_num(self.charge_rating_kw(window))
        drawn_kwh = self.balance.drawn(np.nan_to_num(self.discharge_rating_kw(window)) * hours)
        for step in range(window.steps - 1, 0, -1):
            needed_kwh = self.taper.lowest_start_kwh(low_kwh[step], charge_kw[step], hours[step]) / kept[step]
            high_kwh[step - 1] = min(high_kwh[step - 1], (high_kwh[step] + drawn_kwh[step]) / kept[step])
            low_kwh[step - 1] = min(max(low_kwh[step - 1], needed_kwh), high_kwh[step - 1])
        return low_kwh / self.capacity_kwh, high_kwh / self.capacity_kwh

    def deliverable_kwh(self, soc_span: Array | float) -> Array:
        """What the site gets when the SoC falls by this much."""
        return np.asarray(self.balance.discharge_from(soc_span * self.capacity_kwh))

    # --- Power limits

    def charge_rating_kw(self, window: Window) -> Array:
        """The rating in each step; zero while the device is not usable."""
        return self.device.limit(self.charge_max_kw, window)

    def discharge_rating_kw(self, window: Window) -> Array:
        return self.device.limit(self.discharge_max_kw, window)

    def _within_cycle_limit(self, discharge_kw: float, window: Window) -> float:
        if self.cycle_limit is None:
            return discharge_kw
        return min(discharge_kw, float(self.cycle_limit.left(window)[0] / self.cycles(window.hours[0])))

    def instant_limits_kw(self, window: Window) -> tuple[float, float]:
        """The most that it may charge and discharge at any moment of the first step, SoC limits aside."""
        rated_kw = self.charge_rating_kw(window)[0]
        charge_kw = self.taper.most_kw(np.array(self.start_kwh(window)), rated_kw, window.hours[0])
        discharge_kw = self._within_cycle_limit(self.discharge_rating_kw(window)[0], window)
        return float(np.nan_to_num(charge_kw)), float(np.nan_to_num(discharge_kw))

    def step_limits_kw(self, window: Window) -> tuple[float, float]:
        """The most that it can charge and discharge throughout the first step, within all its limits."""
        hours = window.hours[0]
        stored_kwh = self.balance.kept_share(hours) * self.start_kwh(window)
        low_kwh, high_kwh = (self.capacity_kwh * limit[0] for limit in self.soc_limits(window))
        until_full_kw = self.balance.charge_to_add(max(high_kwh - stored_kwh, 0)) / hours
        until_empty_kw = self.balance.discharge_from(max(stored_kwh - low_kwh, 0)) / hours
        charge_kw = self.taper.most_kw(stored_kwh, self.charge_rating_kw(window)[0], hours)
        return (
            clip(until_full_kw, 0, float(charge_kw)),
            clip(self._within_cycle_limit(until_empty_kw, window), 0, self.discharge_rating_kw(window)[0]),
        )

    def stock(self, soc: float, hours: float) -> Stock:
        """What real-time balancing may count on until it is next applied, so many hours from now."""
        full_kw = self.capacity_kwh / hours
        return Stock(soc, self.balance.discharge_from(full_kw), self.balance.charge_to_add(full_kw))

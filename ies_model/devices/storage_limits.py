"""A store's keys, and what they allow: its band, its taper and its cycles a day."""

from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ies_model.core.base import (
    Amount,
    Array,
    Carrier,
    Efficiency,
    Fields,
    Fraction,
    Positive,
    StepFields,
    clip,
)
from ies_model.core.calendar import Settlement
from ies_model.core.signals import AmountSignal, CeilingSignal, FloorSignal, LimitSignal
from ies_model.core.varying import largest, smallest
from ies_model.core.window import Window
from ies_model.devices.component import MAINTENANCE_COST, Link
from ies_model.devices.daily import DailyLimit
from ies_model.devices.device import Device
from ies_model.devices.taper import Taper, TaperSteps
from ies_model.state import DeviceState


class StorageLimits(Device):
    type: Literal["storage"]
    carrier: Carrier
    """What it stores."""
    capacity_kwh: Positive
    """Energy at a level of 1."""
    charge_max_kw: LimitSignal
    """Most that it takes from the site."""
    discharge_max_kw: LimitSignal
    """Most that it gives to the site."""
    charge_taper: TaperSteps = Field(default=[])
    """Lower charging limits at higher levels, such as `[{ above_soc = 0.8, max_kw = 25 }]`."""
    max_cycles_per_day: Amount | None = None
    """Most that may be drawn from the level in a local day, in multiples of `capacity_kwh`."""
    charge_efficiency: Efficiency = 1
    """Stored per kWh taken."""
    discharge_efficiency: Efficiency = 1
    """Given per kWh drawn from the level."""
    loss_per_hour: float = Field(default=0, ge=0, lt=1)
    """Share of the level lost each hour."""
    soc_min: FloorSignal = 0
    """Floor of the band. A step's value binds the level at that step's end."""
    soc_max: CeilingSignal = 1
    """Ceiling of the band."""
    soc_final: Fraction = 0.5
    """Least level at the horizon's end."""
    maintenance_per_kwh: AmountSignal = 0
    """Cost per kWh charged or discharged."""
    regulation: Literal["fixed", "plant", "iesd"] = "fixed"
    """Who makes it answer surprises within a step: nobody, its own controller, or the service."""

    @model_validator(mode="after")
    def _ends_in_band(self) -> Self:
        lowest, highest = smallest(self.soc_min), largest(self.soc_max)
        if lowest > highest:
            raise ValueError(f"soc_min ({lowest:g}) is above soc_max ({highest:g}); lower it")
        if not lowest <= self.soc_final <= highest:
            raise ValueError(
                f"soc_final ({self.soc_final:g}) is outside the band; "
                f"set it between soc_min ({lowest:g}) and soc_max ({highest:g})"
            )
        return self

    @property
    def fields(self) -> tuple[str, ...]:
        return ("charge_kw", "discharge_kw", "soc")

    @property
    def rating_kw(self) -> float:
        return max(largest(self.charge_max_kw), largest(self.discharge_max_kw))

    @property
    def state_fields(self) -> tuple[str, ...]:
        return ("soc",)

    @property
    def working_fields(self) -> tuple[str, ...]:
        return ("charge_kw", "discharge_kw")

    def declare_links(self, step_hours: float) -> list[Link]:
        return [
            Link(self.carrier, "charge_kw", -1),
            Link(self.carrier, "discharge_kw", 1),
            Link(MAINTENANCE_COST, "charge_kw", self.maintenance_per_kwh),
            Link(MAINTENANCE_COST, "discharge_kw", self.maintenance_per_kwh),
        ]

    def start_kwh(self, window: Window) -> float:
        return self.capacity_kwh * (
            self.soc_final if window.device_state.soc is None else window.device_state.soc
        )

    def gained_kwh(self, fields: Fields, window: Window) -> dict[str, float]:
        risen_kwh = float(fields["soc"][-1]) * self.capacity_kwh - self.start_kwh(window)
        return {self.carrier: self.discharge_efficiency * risen_kwh}

    def _kept(self, window: Window) -> Array:
        return np.asarray((1 - self.loss_per_hour) ** window.hours)

    @property
    def _taper(self) -> Taper:
        return Taper(self.charge_taper, self.capacity_kwh, self.charge_efficiency)

    # --- The band

    def band(self, window: Window) -> tuple[Array, Array]:
        """Floor and ceiling of the level at each step's end. Where they cross, the ceiling wins.
        One that is unknown is as wide as it can be."""
        ceiling = np.fmin(window.values(self.soc_max), largest(self.soc_max))
        return np.minimum(np.fmax(window.values(self.soc_min), smallest(self.soc_min)), ceiling), ceiling

    def band_ahead(self, window: Window) -> tuple[Array, Array] | None:
        """For a band that moves, the levels from which the store can still keep to it later in the window."""
        if not callable(self.soc_min) and not callable(self.soc_max):
            return None
        low_kwh, high_kwh = (self.capacity_kwh * own for own in self.band(window))
        kept, hours = self._kept(window), window.hours
        charge_kw = np.nan_to_num(self.limit(self.charge_max_kw, window))
        drawn_kwh = (
            np.nan_to_num(self.limit(self.discharge_max_kw, window)) * hours / self.discharge_efficiency
        )
        for step in range(window.steps - 1, 0, -1):
            needed_kwh = self._taper.least_start_kwh(low_kwh[step], charge_kw[step], hours[step]) / kept[step]
            high_kwh[step - 1] = min(high_kwh[step - 1], (high_kwh[step] + drawn_kwh[step]) / kept[step])
            low_kwh[step - 1] = min(max(low_kwh[step - 1], needed_kwh), high_kwh[step - 1])
        return low_kwh / self.capacity_kwh, high_kwh / self.capacity_kwh

    def _floor_kwh(self, window: Window) -> Array:
        """Losses may take the level lower only where nothing can make them up."""
        lowest_kwh = self.capacity_kwh * np.minimum.accumulate(self.band(window)[0])
        helpless = ~self.usable(window) | (window.released >= 1)
        if callable(self.charge_max_kw):
            helpless |= self.charge_max_kw(window) == 0
        floor_kwh = np.minimum(lowest_kwh, self.start_kwh(window))
        return np.asarray(floor_kwh * np.cumprod(self._kept(window) ** helpless))

    def _ceiling_kwh(self, window: Window) -> Array:
        highest_kwh = self.capacity_kwh * np.maximum.accumulate(self.band(window)[1])
        return np.asarray(np.maximum(highest_kwh, self.start_kwh(window)))

    def _final_kwh(self, window: Window) -> float:
        return self.capacity_kwh * min(self.soc_final, float(self.band(window)[1][-1]))

    # --- Cycles a day

    @property
    def _cycles(self) -> DailyLimit | None:
        most = self.max_cycles_per_day
        return None if most is None else DailyLimit("cycles_today", most)

    def _cycles_per_kw(self, window: Window) -> Array:
        return window.hours / self.discharge_efficiency / self.capacity_kwh

    def _cycles_in(self, fields: StepFields, window: Window) -> float:
        return fields["discharge_kw"] * float(self._cycles_per_kw(window)[0])

    @property
    def booked_fields(self) -> tuple[str, ...]:
        return ("discharge_kw",) if self._cycles else ()

    @property
    def settlements(self) -> tuple[Settlement, ...]:
        return ("day",) if self._cycles else ()

    def booked_after(self, fields: StepFields, window: Window) -> dict[str, float]:
        return self._cycles.booked_after(self._cycles_in(fields, window), window) if self._cycles else {}

    def booked_at(self, state: DeviceState, booked: int, window: Window) -> dict[str, float]:
        return self._cycles.booked_at(state, booked, window) if self._cycles else {}

    def state_after(self, fields: StepFields, window: Window) -> dict[str, Any]:
        counted = self._cycles.state_after(self._cycles_in(fields, window), window) if self._cycles else {}
        return super().state_after(fields, window) | counted

    # --- One step

    def rates_kw(self, window: Window) -> tuple[float, float]:
        """The most that it may take and give at any moment of the first step, wherever its band is."""
        rated_kw = self.limit(self.charge_max_kw, window)[0]
        charge_kw = self._taper.most_kw(np.array(self.start_kwh(window)), rated_kw, window.hours[0])
        discharge_kw = self.limit(self.discharge_max_kw, window)[0]
        if self._cycles:
            discharge_kw = min(discharge_kw, self._cycles.left(window)[0] / self._cycles_per_kw(window)[0])
        return float(np.nan_to_num(charge_kw)), float(np.nan_to_num(discharge_kw))

    def reach_kw(self, window: Window) -> tuple[float, float]:
        """The most that it can take and give over the window's first step, within all its limits."""
        hours, level_kwh = window.hours[0], self._kept(window)[0] * self.start_kwh(window)
        low_kwh, high_kwh = (self.capacity_kwh * own[0] for own in self.band(window))
        room_kw = max(high_kwh - level_kwh, 0) / self.charge_efficiency / hours
        stock_kw = max(level_kwh - low_kwh, 0) * self.discharge_efficiency / hours
        if self._cycles:
            stock_kw = min(stock_kw, self._cycles.left(window)[0] / self._cycles_per_kw(window)[0])
        charge_kw = self._taper.most_kw(level_kwh, self.limit(self.charge_max_kw, window)[0], hours)
        return clip(room_kw, 0, float(charge_kw)), clip(
            stock_kw, 0, self.limit(self.discharge_max_kw, window)[0]
        )

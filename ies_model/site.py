"""A site: its devices, loads and markets."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from pydantic import Field, field_validator, model_validator

from ies_model.core.bands import Bands
from ies_model.core.base import Amount, Array, Carrier, Label, Name, Strict
from ies_model.core.calendar import BillingPeriod, HolidayCalendar, iso, step_start
from ies_model.core.plan_settings import Horizon, Solver
from ies_model.core.signals import Dated, Series
from ies_model.core.varying import Varying, signals_in
from ies_model.core.window import Window
from ies_model.devices import AnyDevice
from ies_model.devices.capabilities import GridConnection
from ies_model.devices.component import OFFERS, WASTE_HEAT, Component, load_name
from ies_model.devices.cross_device import Exclusion, Limit
from ies_model.devices.demand_response import Substitution
from ies_model.devices.energy_storage import EnergyStorage
from ies_model.devices.loads import Load, LoadSettings
from ies_model.markets.bonuses import Bonuses
from ies_model.markets.carbon import Carbon, CarbonPosition
from ies_model.markets.certificates import CertificatePosition, Certificates
from ies_model.markets.commitments import CommitmentPosition
from ies_model.markets.demand_charges import DemandChargePosition
from ies_model.markets.energy_blocks import EnergyBlockPosition
from ies_model.markets.position import Position
from ies_model.markets.reserves.position import Reserves, reserve_key
from ies_model.markets.reserves.reserve import Reserve
from ies_model.state import State

MOST_DEVICES = 500


class Site(Strict):
    """An energy system as its site file describes it: devices, loads, markets and how to plan for them.

    It is validated and immutable. Make one with `Site.model_validate`.
    """

    name: Label = "site"
    """The `site` tag of every point in the database."""
    timezone: str = "UTC"
    """The time zone of tariffs and settlement periods, such as `Europe/Berlin`."""
    holidays: HolidayCalendar | None = None
    """Holidays for bands, demand charges and forecasts: a country or region, such as `DE-HE`, or a list
    of dates."""
    currency: Label = "EUR"
    """Shown beside every amount of money."""
    penalty_per_kwh: Amount = Field(default=1000, gt=0, le=1e9)
    """The penalty for a kWh of unmet load or surplus. Load ranks above money at any value."""
    horizon: Horizon = Horizon()
    solver: Solver = Solver()
    devices: dict[Name, AnyDevice] = Field(min_length=1, max_length=MOST_DEVICES)
    loads: dict[Carrier, LoadSettings] = Field(default_factory=dict, max_length=50)
    substitutions: dict[Name, Substitution] = Field(default_factory=dict, max_length=100)
    limits: dict[Name, Limit] = Field(default_factory=dict, max_length=100)
    exclusions: dict[Name, Exclusion] = Field(default_factory=dict, max_length=100)
    reserves: dict[Name, Reserve] = Field(default_factory=dict, max_length=50)
    carbon: Carbon = Carbon()
    certificates: Certificates | None = None

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(
                f'unknown time zone "{name}"; use an IANA name such as "Europe/Berlin"'
            ) from None
        return name

    @model_validator(mode="after")
    def _parts_fit_together(self) -> Self:
        """Checks the names and carriers by which one table refers to another."""
        if WASTE_HEAT in self.loads:
            raise ValueError("loads.waste_heat: waste heat is only on offer; give this load another carrier")
        for carrier in self.carriers:
            if load_name(carrier) in self.devices:
                raise ValueError(
                    f"devices.{load_name(carrier)}: that name belongs to the load; rename the device"
                )
        for name, pair in self.substitutions.items():
            if missing := {pair.source, pair.to} - set(self.loads):
                carrier = missing.pop()
                raise ValueError(f"substitutions.{name}: there is no {carrier} load; add [loads.{carrier}]")
        for name, supply in self.connections.items():
            if supply.carrier == WASTE_HEAT:
                raise ValueError(
                    f"devices.{name}: waste heat cannot be bought; give this supply another carrier"
                )
        for name, storage in self.balancing_storages.items():
            if len(self.supplies(storage.carrier)) > 1:
                raise ValueError(
                    f"devices.{name}.regulation: it holds the import of one supply, and "
                    f'{storage.carrier} has {len(self.supplies(storage.carrier))}; set it to "fixed"'
                )
        _ = self.components  # making the loads checks their price response
        for key, rule in self.rules.items():
            rule.check(key, self.components)
        for name, reserve in self.reserves.items():
            if reserve_key(name) in self.devices:
                raise ValueError(f"devices.{reserve_key(name)}: that name belongs to a reserve; rename it")
            reserve.check(reserve_key(name), self.devices)
        return self

    @model_validator(mode="after")
    def _carriers_lead_somewhere(self) -> Self:
        """Refuses a carrier that nothing else uses. A mistyped one would silently leave a unit idle."""
        for key, usual, fix in (("fuel", "gas", "a supply"), ("heat_carrier", "heat", "a load")):
            given = {name: getattr(device, key, usual) for name, device in self.devices.items()}
            named = {
                name: [value] if isinstance(value, str) else list(value) for name, value in given.items()
            }
            for name, carrier in ((device, each) for device in named for each in named[device]):
                others = (device for other, device in self.devices.items() if carrier not in named[other])
                is_used = (link.account == carrier for device in others for link in device.links(1))
                if carrier != usual and carrier not in self.loads and not any(is_used):
                    raise ValueError(
                        f"devices.{name}.{key}: nothing else uses {carrier}; add {fix} of it, or correct it"
                    )
        for name, claim in self.bonuses.claims.items():
            if claim.bonus.export_per_kwh is not None and not self.bonuses.exporters(claim.carrier):
                raise ValueError(
                    f"devices.{name}.bonus.export_per_kwh: no supply exports {claim.carrier}; "
                    "give one an export_max_kw, or remove this rate"
                )
        return self

    @model_validator(mode="after")
    def _has_its_calendar(self) -> Self:
        """Refuses `holiday` as a weekday if the site names no holiday calendar."""
        days = [
            (key, band.weekdays)
            for key, signal in self.signals
            if isinstance(signal, Bands)
            for band in signal.bands.values()
        ]
        for name, supply in self.connections.items():
            for peak in supply.peaks:
                days.append((f"devices.{name}.{peak.site_key}.weekdays", peak.charge.weekdays))
        for key, listed in days:
            if "holiday" in listed and not self.holidays:
                raise ValueError(
                    f'{key}: "holiday" needs a calendar; add holidays = "DE", say, at the top level'
                )
        return self

    def _tariff(self, carrier: str, load: LoadSettings) -> Bands | None:
        """The time-of-use tariff that a load's price response reacts to, if it has one."""
        if load.price_response is None:
            return None
        key = f"loads.{carrier}.price_response"
        supply = load.price_response.supply
        tariff = self.connections[supply].price if supply in self.connections else None
        if not isinstance(tariff, Bands):
            raise ValueError(f'{key}.supply: "{supply}" is not a supply with price bands; name one that is')
        rows = load.price_response.elasticity
        if any(set(names) != set(tariff.bands) for names in [list(rows), *map(list, rows.values())]):
            raise ValueError(
                f"{key}.elasticity: give a row and a column for each of {', '.join(tariff.bands)}"
            )
        return tariff

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.timezone)

    @cached_property
    def carriers(self) -> list[str]:
        """The carriers that must balance."""
        linked = [link.account for device in self.devices.values() for link in device.links(1)]
        return [
            name for name in dict.fromkeys([*self.loads, *linked]) if "." not in name and name not in OFFERS
        ]

    @cached_property
    def all_loads(self) -> dict[str, Load]:
        """A load for every carrier, since even one that nobody uses can have a surplus."""
        loads = {}
        for carrier in self.carriers:
            settings = self.loads.get(carrier, LoadSettings(demand_kw=0))
            pairs = {
                name: pair for name, pair in self.substitutions.items() if carrier in (pair.source, pair.to)
            }
            tariff = self._tariff(carrier, settings)
            loads[carrier] = Load(**dict(settings), carrier=carrier, tariff=tariff, substitutions=pairs)
        return loads

    @cached_property
    def components(self) -> dict[str, Component]:
        """The devices and the loads, by name."""
        return {**self.devices, **{load_name(carrier): load for carrier, load in self.all_loads.items()}}

    @property
    def rules(self) -> dict[str, Limit | Exclusion]:
        """The rules across devices, by their keys."""
        limits = {f"limits.{name}": limit for name, limit in self.limits.items()}
        return limits | {f"exclusions.{name}": rule for name, rule in self.exclusions.items()}

    @cached_property
    def signals(self) -> list[tuple[str, Varying]]:
        """Every signal that varies, and every part of one, with its key."""
        tables = ("devices", "loads", "substitutions", "limits", "reserves", "carbon")
        return list(signals_in({table: getattr(self, table) for table in tables}))

    @cached_property
    def series(self) -> dict[str, dict[str, Series]]:
        """For each series that the site needs, the keys that use it. A key's further uses are numbered."""
        found: dict[str, dict[str, Series]] = {}
        for key, signal in self.signals:
            if isinstance(signal, Series):
                uses = found.setdefault(signal.series, {})
                uses[f"{key} ({len(uses) + 1})" if key in uses else key] = signal
        return found

    @cached_property
    def optional_series(self) -> set[str]:
        """The series that may have no value in a step, and are never filled in: the commitments' `kw`."""
        keys = {f"devices.{position.device}.commitments.{position.name}.kw" for position in self.commitments}
        used_elsewhere = {
            signal.series for key, signal in self.signals if isinstance(signal, Series) and key not in keys
        }
        return self.series.keys() - used_elsewhere

    def undated(self, window: Window) -> Iterator[str]:
        """A message for each dated signal that begins after the window does."""
        for key, signal in self.signals:
            if isinstance(signal, Dated) and signal.entry_of(window)[0] < 0:
                yield (
                    f"{key} begins on {signal.dated[0].start}, after {iso(window.times[0])}; "
                    "add a first entry without `from`"
                )

    @cached_property
    def storages(self) -> dict[str, EnergyStorage]:
        return {name: storage for name, device in self.devices.items() if (storage := device.storage)}

    @cached_property
    def connections(self) -> dict[str, GridConnection]:
        """The supplies of all carriers."""
        return {name: supply for name, device in self.devices.items() if (supply := device.connection)}

    def supplies(self, carrier: str) -> dict[str, GridConnection]:
        return {name: supply for name, supply in self.connections.items() if supply.carrier == carrier}

    def is_islanded(self, carrier: str, window: Window) -> bool:
        """Whether a carrier has no supply that is in service, in the window's first step."""
        supplies = self.supplies(carrier).items()
        return not any(supply.device.usable(window.of(name))[0] for name, supply in supplies)

    @cached_property
    def balancing_storages(self) -> dict[str, EnergyStorage]:
        """The storage devices that balance the grid exchange in real time.

        Those on a carrier with no supply are left out, since they close its balance in any case.
        """
        return {
            name: storage
            for name, storage in self.storages.items()
            if storage.balances_in_real_time and self.supplies(storage.carrier)
        }

    @cached_property
    def bonuses(self) -> Bonuses:
        return Bonuses(self.devices)

    @cached_property
    def held_reserves(self) -> Reserves:
        return Reserves(self.reserves, self.devices)

    @cached_property
    def commitments(self) -> list[CommitmentPosition]:
        return [
            CommitmentPosition(name, key, commitment)
            for name, supply in self.connections.items()
            for key, commitment in supply.commitments.items()
        ]

    @cached_property
    def positions(self) -> list[Position]:
        """All that the site settles over a period. The plan, the ledger and the backtest price each."""
        positions: list[Position] = [
            DemandChargePosition(name, peak, supply.peaks)
            for name, supply in self.connections.items()
            for peak in (*supply.peaks, *supply.rebates)
        ]
        for name, supply in self.connections.items():
            if supply.block_tariff.blocks:
                positions.append(EnergyBlockPosition(name, supply.block_tariff))
        positions += self.commitments
        if self.reserves:
            positions.append(self.held_reserves)
        if self.bonuses.claims:
            positions.append(self.bonuses)
        positions.append(CarbonPosition(self.carbon, self.offset))
        if self.certificates:
            positions.append(CertificatePosition(self.certificates, self.all_loads.get("electricity")))
        return positions

    @property
    def settlements(self) -> set[BillingPeriod]:
        """Every period over which a position or a device counts something."""
        counters: list[Position | Component] = [*self.positions, *self.components.values()]
        return {settlement for counter in counters for settlement in counter.settlements}

    def possible(self, series: str, values: Array) -> Array:
        """Which values of a series make sense to every key that uses it."""
        possible: Array = np.isfinite(values)
        for signal in self.series.get(series, {}).values():
            possible &= signal.possible(values)
        return possible

    def strictest(self, series: str) -> int:
        """Which of a series' values within a step stands for it: -1 the lowest, 1 the highest, 0 their mean.

        A limit outweighs the series' other uses, since breaking it is worse than mispricing a step.
        """
        sides = {signal.strictest for signal in self.series.get(series, {}).values()} - {0}
        return sides.pop() if len(sides) == 1 else 0

    @property
    def offset(self) -> tuple[str, float]:
        """The account that earns a carbon offset, and its kg per kWh."""
        return self.certificates.offset if self.certificates else ("", 0.0)

    def step_start(self, time: float) -> int:
        return step_start(time, self.horizon.step_s, self.zone)

    def window(self, start: int, steps: int, series: Mapping[str, Array], state: State) -> Window:
        """A window of this site from `start`, in epoch seconds. Its data is not checked."""
        times = start + self.horizon.step_s * np.arange(steps)
        return Window(
            times, self.horizon.step_s, self.zone, series, state, self.penalty_per_kwh, holidays=self.holidays
        )

    def changed(self, **changes: Any) -> "Site":
        """A validated copy of the model's part of the settings, with some top-level keys replaced."""
        return Site.model_validate({key: getattr(self, key) for key in Site.model_fields} | changes)

"""Tells a plan what history asks of the storage devices.

A mean forecast has no spikes, so a plan on it alone has emptied the storage when one comes. For storage that
balances the grid exchange, three more kinds of series allow for that. None is a cost in any account.

- The ceiling: the peak that a demand charge will bill in any case, so that importing up to it is free.
- The reserve: the energy to keep for holding that ceiling.
- The charge target: the energy that it pays to have stored when the present price ends.

Any storage under a demand charge also gets a charging ceiling, so that it sets no peak for a forecast's sake.
"""

import math
from typing import NamedTuple

import numpy as np

from daemon.forecasting.charge_target import SupplyTerms, charge_target_kwh
from daemon.forecasting.forecaster import MIN_HISTORY_DAYS, Forecaster, is_builtin
from daemon.forecasting.history import SATURDAY
from daemon.forecasting.pattern import HALF_LIFE_DAYS
from daemon.forecasting.peak_shaving import CeilingOptimiser, PooledStorage, RestOfDay, needed_kwh
from daemon.forecasting.scenarios import KNOWN_SHARE, least_import_kw, net_load_scenarios_kw, net_load_series
from daemon.settings import Settings
from ies_model.core.base import LARGEST, Array, Fields
from ies_model.core.calendar import DAY_S, HOUR_S, period
from ies_model.core.signals import Signal
from ies_model.core.window import Window
from ies_model.devices.component import Role
from ies_model.devices.demand_charge import Peak
from ies_model.devices.energy_storage import EnergyStorage
from ies_model.planning.charging_ceiling import ceiling_series, charged_from
from ies_model.planning.reserve import RESERVE, TARGET_MAX, TARGET_MIN, usable_kwh
from ies_model.site import Site
from ies_model.state import State

SHIFT_HOURS = 1  # a spike may come this much earlier or later than it ever has


class _PeakHistory(NamedTuple):
    """The net load of past days, as one demand charge sees it."""

    days_kw: Array  # [day, step]
    is_billed: Array
    is_day_off: Array  # [day]
    optimiser: CeilingOptimiser


class StorageOutlook:
    """Works out the ceiling, reserve and charge target of each carrier that has balancing storage."""

    def __init__(self, site: Settings, forecaster: Forecaster) -> None:
        self._site, self._forecaster = site, forecaster
        carriers = dict.fromkeys(storage.carrier for storage in site.balancing_storages.values())
        shaved = [key for key in carriers if any(supply.peaks for supply in site.supplies(key).values())]
        self._storage_only = [key for key in carriers if _has_only_storage_to_decide(site, key)]
        self._carriers = list(dict.fromkeys([*shaved, *self._storage_only]))
        billed = [site.connections[name].carrier for name in charged_from(site)]
        self.series = net_load_series(site, billed)  # whose history it needs, even if they are provided
        self._peak_histories: dict[str, tuple[object, _PeakHistory | None]] = {}  # each with its cache key

    def for_window(self, window: Window) -> Fields:
        """The series to add to a window: most need a history, and all that the window's series are known."""
        found: Fields = {}
        if not any(np.isnan(values).any() for values in window.series.values()):
            for carrier in self._carriers:
                found |= self._of_carrier(carrier, window)
            for name in charged_from(self._site):
                for peak in self._site.connections[name].peaks:
                    ceiling_kw = found.get(peak.series)
                    if ceiling_kw is None:
                        ceiling_kw = self._charging_ceiling_kw(peak, window.of(name))
                    found[ceiling_series(name, peak)] = ceiling_kw
        return found

    def _charging_ceiling_kw(self, peak: Peak, window: Window) -> Array:
        """The import up to which storage may charge, where no ceiling is held in real time.

        It is the ceiling that balancing could hold, so the real peak will be no lower. Without history it is
        the forecast's mean, which a wrong spike hardly moves.
        """
        if past := self._peak_history(peak, self._pooled_storage(peak.carrier, window), int(window.times[0])):
            return _ceiling_kw(peak, past, window, None)
        return window.values(float(least_import_kw(self._site, peak.carrier, window).mean()))

    def _of_carrier(self, carrier: str, window: Window) -> Fields:
        """One carrier's series: a ceiling for each demand charge, their reserve, and the charge target."""
        site = self._site
        now = int(window.times[0])
        ((name, supply),) = site.supplies(carrier).items()
        pooled = self._pooled_storage(carrier, window)
        builtin = [key for key in net_load_series(site, [carrier]) if is_builtin(site, key)]
        models = {key: model for key in builtin if (model := self._forecaster.model(key, now))}
        scenarios = net_load_scenarios_kw(site, carrier, models, window)
        stored_kwh = self._stored_kwh(carrier, window)
        found: Fields = {}
        most_kw = supply.import_limit_kw(window.of(name))
        for peak in supply.peaks:
            if past := self._peak_history(peak, pooled, now):
                is_billed = peak.charge.counts(window)
                today = _rest_of_day(scenarios[0], is_billed, stored_kwh, window) if scenarios else None
                found[peak.series] = ceiling_kw = _ceiling_kw(peak, past, window.of(name), today)
                most_kw = np.where(is_billed, np.minimum(most_kw, ceiling_kw), most_kw)
                wanted_kwh = _reserve_kwh(past, pooled, ceiling_kw, window)
                found[RESERVE + carrier] = np.maximum(found.get(RESERVE + carrier, 0), wanted_kwh)
        if scenarios and carrier in self._storage_only:
            kept_kwh = max(stored_kwh, float(np.max(found.get(RESERVE + carrier, 0))))
            terms = self._supply_terms(carrier, most_kw, window)
            found |= _charge_target(carrier, np.vstack(scenarios), terms, pooled, kept_kwh, window)
        return found

    def _storages(self, carrier: str) -> dict[str, EnergyStorage]:
        """The carrier's balancing storage devices or, if it has none, all of them."""
        storages = {name: each for name, each in self._site.storages.items() if each.carrier == carrier}
        return {
            name: each for name, each in storages.items() if name in self._site.balancing_storages
        } or storages

    def _supply_terms(self, carrier: str, import_max_kw: Array, window: Window) -> SupplyTerms:
        ((name, supply),) = self._site.supplies(carrier).items()
        buy = supply.marginal_price_per_kwh(window.of(name), self._site.carbon.planned_price_per_kg(window))
        sell = supply.export_price_per_kwh(window)
        wear = max(window.now(storage.wear_per_kwh) for storage in self._storages(carrier).values())
        return SupplyTerms(buy, sell, import_max_kw, window.values(supply.export_max_kw), wear)

    def _stored_kwh(self, carrier: str, window: Window) -> float:
        """The energy that the carrier's usable storage devices can give now, above their lowest SoC."""
        stored_kwh = 0.0
        for name, storage in self._storages(carrier).items():
            if usable_kwh(self._site, name, window)[0]:
                floor, _ = storage.soc_limits(window)
                above_kwh = storage.start_kwh(window.of(name)) - storage.capacity_kwh * floor[0]
                stored_kwh += storage.balance.discharge_from(max(above_kwh, 0))
        return stored_kwh

    def _pooled_storage(self, carrier: str, window: Window) -> PooledStorage:
        """The carrier's storage devices as one, whatever their present state."""
        storages = self._storages(carrier)
        stateless = self._site.window(int(window.times[0]), window.steps, window.series, State())

        def highest(signal: Signal) -> float:
            return float(np.nanmax(window.values(signal), initial=0))

        return PooledStorage(
            usable_kwh=sum(float(usable_kwh(self._site, name, stateless).max()) for name in storages),
            charge_kw=sum(highest(storage.charge_max_kw) for storage in storages.values()),
            discharge_kw=sum(highest(storage.discharge_max_kw) for storage in storages.values()),
            round_trip=min(storage.balance.round_trip_efficiency for storage in storages.values()),
        )

    def _peak_history(self, peak: Peak, pooled: PooledStorage, now: int) -> _PeakHistory | None:
        """A demand charge's past days, replayed anew only when the history or the storage has changed."""
        histories = {
            name: self._forecaster.history(name, now) for name in net_load_series(self._site, [peak.carrier])
        }
        known = {name: history for name, history in histories.items() if history}
        if not known or len(known) < len(histories):
            return None
        key = (peak, pooled, *(int(history.span.times[0]) for history in known.values()))
        if peak.series not in self._peak_histories or self._peak_histories[peak.series][0] != key:
            span = next(iter(known.values())).span
            series = {name: np.full(span.steps, np.nan) for name in self._site.series}
            series |= {name: history.values for name, history in known.items()}
            whole = self._site.window(int(span.times[0]), span.steps, series, State())
            self._peak_histories[peak.series] = key, _replay_days(self._site, peak, pooled, whole)
        return self._peak_histories[peak.series][1]


def _replay_days(site: Site, peak: Peak, pooled: PooledStorage, whole: Window) -> _PeakHistory | None:
    """Cut the whole history into days and replay them. None if too few are known, or none is billed."""
    shape = (-1, DAY_S // whole.step_s)
    days_kw = least_import_kw(site, peak.carrier, whole).reshape(shape)
    is_billed = peak.charge.counts(whole).reshape(shape)
    kept = np.isfinite(days_kw).mean(axis=1) >= KNOWN_SHARE
    if kept.sum() < MIN_HISTORY_DAYS or not is_billed[kept].any():
        return None
    weights = 0.5 ** (np.arange(len(days_kw))[::-1] / HALF_LIFE_DAYS)
    days_kw = np.nan_to_num(days_kw[kept]).clip(-LARGEST)
    is_billed = is_billed[kept]
    _, weekday, _ = whole.local()
    weekday_at_noon = weekday.reshape(shape)[kept, shape[1] // 2]
    optimiser = CeilingOptimiser(days_kw, is_billed, weights[kept], pooled, whole.step_hours)
    return _PeakHistory(days_kw, is_billed, weekday_at_noon >= SATURDAY, optimiser)


def _rest_of_day(scenarios_kw: Array, is_billed: Array, stored_kwh: float, window: Window) -> RestOfDay:
    is_today = window.periods("day").holds_step[0]
    return RestOfDay(
        scenarios_kw[:, is_today], np.tile(is_billed[is_today], (len(scenarios_kw), 1)), stored_kwh
    )


def _has_only_storage_to_decide(site: Site, carrier: str) -> bool:
    """Whether a carrier has only storage to decide, so that a scenario can be costed without a plan."""
    linked = [
        name
        for name, device in site.devices.items()
        if any(link.account == carrier for link in device.links(1))
    ]
    roles = {site.devices[name].role(carrier) for name in linked if name not in site.balancing_storages}
    soc_limits_vary = any(
        callable(storage.soc_min) or callable(storage.soc_max) for storage in site.balancing_storages.values()
    )
    has_rules = site.all_loads[carrier].instructions or site.limits or soc_limits_vary
    return roles <= {Role.SUPPLY, Role.RENEWABLE} and not (has_rules or site.reserves or site.commitments)


def _charge_target(
    carrier: str, scenarios: Array, terms: SupplyTerms, pooled: PooledStorage, kept_kwh: float, window: Window
) -> Fields:
    """The charge target, as bounds on the stored energy when the present price ends.

    More than the target is not bought, but may come from a surplus.
    """
    last = int(np.argmax(np.abs(terms.buy - terms.buy[0]) > 1e-9)) - 1  # -1 if the price never changes
    if last < 0 or terms.buy[0] <= 0:
        return {}
    cost = (terms.buy[0] + terms.wear) / pooled.round_trip
    least_kwh, most_kwh = np.zeros(window.steps), np.full(window.steps, LARGEST)
    least_kwh[last] = charge_target_kwh(
        scenarios[:, last + 1 :], terms.after(last), pooled, window.step_hours, cost
    )
    if (scenarios[:, : last + 1].mean(axis=0) >= 0).all():
        most_kwh[last] = max(least_kwh[last], kept_kwh)
    return {TARGET_MIN + carrier: least_kwh, TARGET_MAX + carrier: most_kwh}


def _ceiling_kw(peak: Peak, past: _PeakHistory, window: Window, today: RestOfDay | None) -> Array:
    """For each step, the best ceiling of its billing period."""
    holds_step = peak.periods(window).holds_step
    ceiling_kw = np.zeros(window.steps)
    for steps, least_kw in zip(holds_step, peak.unavoidable_kw(window), strict=True):
        if steps.any():
            start = int(window.times[steps][0])
            _, end = period(start, peak.period, window.zone)
            days_left = math.ceil((end - start) / DAY_S)
            ceiling_kw[steps] = past.optimiser.best_kw(
                days_left, float(least_kw), today if steps[0] else None
            )
    return ceiling_kw


def _reserve_kwh(past: _PeakHistory, pooled: PooledStorage, ceiling_kw: Array, window: Window) -> Array:
    """The reserve for each step: the most that a like day (working or weekend) needed from that time on.

    A kWh too few costs far more than one too many, so those days are made heavier by the median absolute
    deviation of their peaks.
    """
    _, weekday, minute = window.local()
    step_of_day = minute * 60 // window.step_s
    reserve_kwh = np.zeros(window.steps)
    shift = SHIFT_HOURS * HOUR_S // window.step_s
    for is_day_off in (False, True):
        like = past.is_day_off == is_day_off
        if not like.any():
            like = ~like
        peaks_kw = past.days_kw[like].max(axis=1)
        spread_kw = float(np.median(np.abs(peaks_kw - np.median(peaks_kw))))
        for each_ceiling_kw in np.unique(ceiling_kw):
            needs_kwh = needed_kwh(
                past.days_kw, past.is_billed, each_ceiling_kw - spread_kw, pooled, window.step_hours
            )
            by_time = needs_kwh[like].max(axis=0)
            by_time = np.max([np.roll(by_time, steps) for steps in range(-shift, shift + 1)], axis=0)
            steps = ((weekday >= SATURDAY) == is_day_off) & (ceiling_kw == each_ceiling_kw)
            reserve_kwh[steps] = by_time[step_of_day[steps]]
    return reserve_kwh

"""The series that tell a plan what history asks of its regulated stores."""

from typing import NamedTuple

import numpy as np

from daemon.forecasting.charge_target import Market, best_stock_kwh
from daemon.forecasting.forecaster import LEAST_DAYS, Forecaster, is_builtin
from daemon.forecasting.history import SATURDAY
from daemon.forecasting.pattern import HALF_LIFE_DAYS
from daemon.forecasting.peak_shaving import Ceilings, PooledStorage, Today, needed_kwh
from daemon.forecasting.scenarios import KNOWN_SHARE, futures_kw, least_import_kw, net_load_series
from daemon.settings import Settings
from ies_model.core.base import LARGEST, Array, Fields
from ies_model.core.calendar import DAY_S, HOUR_S, period
from ies_model.core.window import Window
from ies_model.devices.component import Role
from ies_model.devices.demand_charge import Peak
from ies_model.devices.energy_storage import EnergyStorage
from ies_model.planning.reserve import LEAST, MOST, RESERVE, usable_kwh
from ies_model.site import Site
from ies_model.state import State

SHIFT_HOURS = 1  # a spike may come this much earlier or later than it ever has


class _Past(NamedTuple):
    """One demand charge's past days."""

    days_kw: Array  # [day, step]
    counts: Array
    is_day_off: Array
    ceilings: Ceilings


class Outlook:
    def __init__(self, site: Settings, forecaster: Forecaster) -> None:
        self._site, self._forecaster = site, forecaster
        carriers = dict.fromkeys(storage.carrier for storage in site.balancing_storages.values())
        shaved = [key for key in carriers if any(supply.peaks for supply in site.supplies(key).values())]
        self._alone = [key for key in carriers if _has_only_stores_to_decide(site, key)]
        self._carriers = list(dict.fromkeys([*shaved, *self._alone]))
        self.series = net_load_series(site, shaved)  # whose history it needs, even if they are provided
        self._pasts: dict[str, tuple[object, _Past | None]] = {}

    def for_window(self, window: Window) -> Fields:
        """Nothing while the history is too short, or a series is unknown."""
        found: Fields = {}
        if not any(np.isnan(values).any() for values in window.series.values()):
            for carrier in self._carriers:
                found |= self._of_carrier(carrier, window)
        return found

    def _of_carrier(self, carrier: str, window: Window) -> Fields:
        site, now = self._site, int(window.times[0])
        ((name, supply),), buffer = site.supplies(carrier).items(), self._buffer(carrier, window)
        builtin = [key for key in net_load_series(site, [carrier]) if is_builtin(site, key)]
        models = {key: model for key in builtin if (model := self._forecaster.model(key, now))}
        futures, stock_kwh = futures_kw(site, carrier, models, window), self._stock_kwh(carrier, window)
        found: Fields = {}
        most_kw = supply.import_limit_kw(window.of(name))
        for peak in supply.peaks:
            if past := self._past(peak, buffer, now):
                counts, day = peak.charge.counts(window), window.periods("day").holds_step[0]
                today = futures and Today(
                    futures[0][:, day], np.tile(counts[day], (len(futures[0]), 1)), stock_kwh
                )
                found[peak.series] = ceiling_kw = _ceiling_kw(peak, past, window.of(name), today)
                most_kw = np.where(counts, np.minimum(most_kw, ceiling_kw), most_kw)
                wanted_kwh = _reserve_kwh(past, buffer, ceiling_kw, window)
                found[RESERVE + carrier] = np.maximum(found.get(RESERVE + carrier, 0), wanted_kwh)
        if futures and carrier in self._alone:
            kept_kwh = max(stock_kwh, float(np.max(found.get(RESERVE + carrier, 0))))
            market = self._market(carrier, most_kw, window)
            found |= _worth_buying(carrier, np.vstack(futures), market, buffer, kept_kwh, window)
        return found

    def _storages(self, carrier: str) -> dict[str, EnergyStorage]:
        return {name: own for name, own in self._site.balancing_storages.items() if own.carrier == carrier}

    def _market(self, carrier: str, import_max_kw: Array, window: Window) -> Market:
        (supply,), carbon = self._site.supplies(carrier).values(), self._site.carbon
        buy = supply.import_price_per_kwh(window, carbon.planned_price_per_kg)
        sell = supply.export_price_per_kwh(window)
        wear = max(window.now(own.wear_per_kwh) for own in self._storages(carrier).values())
        return Market(buy, sell, import_max_kw, window.values(supply.export_max_kw), wear)

    def _stock_kwh(self, carrier: str, window: Window) -> float:
        stock_kwh = 0.0
        for name, storage in self._storages(carrier).items():
            if usable_kwh(self._site, name, window)[0]:
                above_kwh = (
                    storage.start_kwh(window.of(name))
                    - storage.capacity_kwh * storage.soc_limits(window)[0][0]
                )
                stock_kwh += storage.balance.discharge_from(max(above_kwh, 0))
        return stock_kwh

    def _buffer(self, carrier: str, window: Window) -> PooledStorage:
        storages = self._storages(carrier)
        at_rest = self._site.window(int(window.times[0]), window.steps, window.series, State())
        return PooledStorage(
            sum(float(usable_kwh(self._site, name, at_rest).max()) for name in storages),
            sum(float(np.nanmax(window.values(own.charge_max_kw), initial=0)) for own in storages.values()),
            sum(
                float(np.nanmax(window.values(own.discharge_max_kw), initial=0)) for own in storages.values()
            ),
            min(own.balance.round_trip_efficiency for own in storages.values()),
        )

    def _past(self, peak: Peak, buffer: PooledStorage, now: int) -> _Past | None:
        histories = {
            name: self._forecaster.history(name, now) for name in net_load_series(self._site, [peak.carrier])
        }
        known = {name: own for name, own in histories.items() if own}
        if not known or len(known) < len(histories):
            return None
        key = (buffer, *(int(own.span.times[0]) for own in known.values()))
        if self._pasts.get(peak.series, (None,))[0] != key:
            span = next(iter(known.values())).span
            series = {name: np.full(span.steps, np.nan) for name in self._site.series}
            series |= {name: own.values for name, own in known.items()}
            whole = self._site.window(int(span.times[0]), span.steps, series, State())
            self._pasts[peak.series] = key, _learn(self._site, peak, buffer, whole)
        return self._pasts[peak.series][1]


def _learn(site: Site, peak: Peak, buffer: PooledStorage, whole: Window) -> _Past | None:
    shape = (-1, DAY_S // whole.step_s)
    days_kw, counts = (
        least_import_kw(site, peak.carrier, whole).reshape(shape),
        peak.charge.counts(whole).reshape(shape),
    )
    kept = np.isfinite(days_kw).mean(axis=1) >= KNOWN_SHARE
    if kept.sum() < LEAST_DAYS or not counts[kept].any():
        return None
    weights = 0.5 ** (np.arange(len(days_kw))[::-1] / HALF_LIFE_DAYS)
    days_kw, counts = np.nan_to_num(days_kw[kept]).clip(-LARGEST), counts[kept]
    noons = whole.local()[1].reshape(shape)[kept, shape[1] // 2]
    return _Past(
        days_kw, counts, noons >= SATURDAY, Ceilings(days_kw, counts, weights[kept], buffer, whole.step_hours)
    )


def _has_only_stores_to_decide(site: Site, carrier: str) -> bool:
    """Only then can a future be costed without a plan for it."""
    linked = [
        name for name, own in site.devices.items() if any(link.account == carrier for link in own.links(1))
    ]
    roles = {site.devices[name].role(carrier) for name in linked if name not in site.balancing_storages}
    bands = [signal for own in site.balancing_storages.values() for signal in (own.soc_min, own.soc_max)]
    has_rules = site.all_loads[carrier].instructions or site.limits or any(map(callable, bands))
    return roles <= {Role.SUPPLY, Role.RENEWABLE} and not has_rules


def _worth_buying(
    carrier: str, futures: Array, market: Market, buffer: PooledStorage, kept_kwh: float, window: Window
) -> Fields:
    """The stock to have when the present price ends. More is not bought, but may come from a surplus."""
    last = int(np.argmax(np.abs(market.buy - market.buy[0]) > 1e-9)) - 1
    if last < 0 or market.buy[0] <= 0:
        return {}
    cost = (market.buy[0] + market.wear) / buffer.round_trip
    least_kwh, most_kwh = np.zeros(window.steps), np.full(window.steps, LARGEST)
    least_kwh[last] = best_stock_kwh(
        futures[:, last + 1 :], market.after(last), buffer, window.step_hours, cost
    )
    if (futures[:, : last + 1].mean(axis=0) >= 0).all():
        most_kwh[last] = max(least_kwh[last], kept_kwh)
    return {LEAST + carrier: least_kwh, MOST + carrier: most_kwh}


def _ceiling_kw(peak: Peak, past: _Past, window: Window, today: Today | None) -> Array:
    holds_step, ceiling_kw = window.periods(peak.charge.settlement).holds_step, np.zeros(window.steps)
    for steps, least_kw in zip(holds_step, peak.unavoidable_kw(window), strict=True):
        if steps.any():
            start = int(window.times[steps][0])
            days_left = -((start - period(start, peak.charge.settlement, window.zone)[1]) // DAY_S)
            ceiling_kw[steps] = past.ceilings.best_kw(days_left, float(least_kw), today if steps[0] else None)
    return ceiling_kw


def _reserve_kwh(past: _Past, buffer: PooledStorage, ceiling_kw: Array, window: Window) -> Array:
    """The most that a like day has needed from that time on, had it been heavier by the spread of such
    days' peaks. A kWh too few costs far more than one too many."""
    _, weekday, minute = window.local()
    index, reserve_kwh = minute * 60 // window.step_s, np.zeros(window.steps)
    shift = SHIFT_HOURS * HOUR_S // window.step_s
    for is_day_off in (False, True):
        like = past.is_day_off == is_day_off
        like = like if like.any() else ~like
        peaks_kw = past.days_kw[like].max(axis=1)
        spread_kw = float(np.median(np.abs(peaks_kw - np.median(peaks_kw))))
        for level_kw in np.unique(ceiling_kw):
            needs_kwh = needed_kwh(past.days_kw, past.counts, level_kw - spread_kw, buffer, window.step_hours)
            by_time = needs_kwh[like].max(axis=0)
            by_time = np.max([np.roll(by_time, steps) for steps in range(-shift, shift + 1)], axis=0)
            steps = ((weekday >= SATURDAY) == is_day_off) & (ceiling_kw == level_kw)
            reserve_kwh[steps] = by_time[index[steps]]
    return reserve_kwh

"""The series that tell a plan of the peak to expect and the energy to hold back, learnt anew each day."""

from typing import NamedTuple

import numpy as np

from daemon.forecasting.forecaster import LEAST_DAYS, Forecaster
from daemon.forecasting.pattern import HALF_LIFE_DAYS
from daemon.forecasting.peaks import Buffer, Ceilings, needed_kwh
from ies_model.core.base import LARGEST, Array, Fields
from ies_model.core.calendar import DAY_S, HOUR_S, period
from ies_model.core.window import Window
from ies_model.devices.component import Role
from ies_model.devices.demand_charge import Peak
from ies_model.planning.reserve import RESERVE, usable_kwh
from ies_model.site import Site
from ies_model.state import State

SATURDAY = 5
KNOWN_SHARE = 0.9  # of a day's steps, for it to count
SHIFT_HOURS = 1  # a spike may come this much earlier or later than it ever has


def shaved_carriers(site: Site) -> list[str]:
    """Those with a regulated store and a demand charge."""
    carriers = dict.fromkeys(store.carrier for store in site.regulated.values())
    return [key for key in carriers if any(supply.peaks for supply in site.supplies(key).values())]


def net_load_series(site: Site, carriers: list[str]) -> list[str]:
    keys = [f"loads.{carrier}.demand_kw" for carrier in carriers]
    keys += [
        f"devices.{name}.available_kw"
        for name, device in site.devices.items()
        if any(device.role(carrier) == Role.RENEWABLE for carrier in carriers)
    ]
    return [name for name, uses in site.series.items() if any(use.startswith(tuple(keys)) for use in uses)]


def least_import_kw(site: Site, carrier: str, window: Window) -> Array:
    """The load, less the renewables and all that the generators could give. It is never too high, so
    no plan takes a peak for granted that it could have shaved."""
    import_kw = site.all_loads[carrier].baseline(window)
    if curtail := site.all_loads[carrier].curtail:
        import_kw = import_kw - np.nan_to_num(window.values(curtail.max_kw))
    for device in site.devices.values():
        if device.role(carrier) == Role.RENEWABLE:
            import_kw = import_kw - window.values(device.available_kw)  # type: ignore[union-attr]
        elif device.role(carrier) not in (Role.SUPPLY, Role.STORE):
            import_kw = import_kw - device.most_given_kw(carrier)
    return np.asarray(import_kw)


class _Past(NamedTuple):
    """One demand charge's past days."""

    days_kw: Array  # [day, step]
    counts: Array
    is_day_off: Array
    ceilings: Ceilings


class PeakOutlook:
    def __init__(self, site: Site, forecaster: Forecaster) -> None:
        self._site, self._forecaster, self._carriers = site, forecaster, shaved_carriers(site)
        self.series = net_load_series(site, self._carriers)  # whose history it needs
        self._pasts: dict[str, tuple[object, _Past | None]] = {}

    def for_window(self, window: Window) -> Fields:
        """Nothing while the history is too short."""
        found: Fields = {}
        for carrier in self._carriers:
            ((name, supply),), buffer = self._site.supplies(carrier).items(), self._buffer(carrier, window)
            for peak in supply.peaks:
                if past := self._past(peak, buffer, int(window.times[0])):
                    found[peak.series] = ceiling_kw = _ceiling_kw(peak, past, window.of(name))
                    wanted_kwh = _reserve_kwh(past, buffer, ceiling_kw, window)
                    found[RESERVE + carrier] = np.maximum(found.get(RESERVE + carrier, 0), wanted_kwh)
        return found

    def _buffer(self, carrier: str, window: Window) -> Buffer:
        stores = {name: own for name, own in self._site.regulated.items() if own.carrier == carrier}
        at_rest = self._site.window(int(window.times[0]), window.steps, window.series, State())
        return Buffer(
            sum(float(usable_kwh(self._site, name, at_rest).max()) for name in stores),
            sum(float(np.nanmax(window.values(own.charge_max_kw), initial=0)) for own in stores.values()),
            sum(float(np.nanmax(window.values(own.discharge_max_kw), initial=0)) for own in stores.values()),
            min(own.charge_efficiency * own.discharge_efficiency for own in stores.values()),
        )

    def _past(self, peak: Peak, buffer: Buffer, now: int) -> _Past | None:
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


def _learn(site: Site, peak: Peak, buffer: Buffer, whole: Window) -> _Past | None:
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


def _ceiling_kw(peak: Peak, past: _Past, window: Window) -> Array:
    holds_step, ceiling_kw = window.periods(peak.charge.settlement).holds_step, np.zeros(window.steps)
    for steps, least_kw in zip(holds_step, peak.unavoidable_kw(window), strict=True):
        if steps.any():
            start = int(window.times[steps][0])
            days_left = -((start - period(start, peak.charge.settlement, window.zone)[1]) // DAY_S)
            ceiling_kw[steps] = past.ceilings.best_kw(days_left, float(least_kw))
    return ceiling_kw


def _reserve_kwh(past: _Past, buffer: Buffer, ceiling_kw: Array, window: Window) -> Array:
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

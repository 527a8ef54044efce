"""What a sceptic would try with the battery: a timer, and a guard of the peak.

Each is tuned on the history before the span. All other devices run as under the rule.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from daemon.forecasting.peak_shaving import PooledStorage
from ies_model.core.base import LARGEST, Array, Fields, StepFields
from ies_model.core.calendar import DAY_S, SHORTEST_PERIOD_HOURS
from ies_model.core.window import Window
from ies_model.devices.balancing import ExchangeLimits
from ies_model.devices.energy_storage import EnergyStorage
from ies_model.operation import as_fields, run_plant, state_after, step_of
from ies_model.site import Site

CARRIER = "electricity"
LEAST_DAYS = 7
TIMER_DAYS = 28  # the latest; it has thousands of settings to try
TIMER_HOURS = (2, 4, 8)  # in which it fills or empties
CEILINGS = 200
Wanted = Callable[[int, Array], Array]  # by candidate, the power to give in a step, from the peak so far


class Baseline(NamedTuple):
    settings: dict[str, float]
    setpoint: Callable[
        [EnergyStorage, int, float], StepFields
    ]  # from the minute of the day and the peak so far


def batteries(site: Site) -> dict[str, EnergyStorage]:
    return {
        name: own for name, own in site.storages.items() if own.carrier == CARRIER and site.supplies(CARRIER)
    }


def tuned(site: Site, past: Window, fields: Mapping[str, Fields]) -> Iterator[tuple[str, Baseline]]:
    """`fields` are the rule's run over the past."""
    trial = _Tuning(site, past, fields)
    if trial.buffer.usable_kwh > 0:
        yield "timer", _timer(trial)
        if trial.supply.peaks:
            yield "peak_guard", _guard(trial)


def run_baseline(
    site: Site, window: Window, rule: Mapping[str, Fields], baseline: Baseline
) -> dict[str, Fields]:
    name, supply = next(iter(site.supplies(CARRIER).items()))
    periods = window.periods(supply.peaks[0].charge.settlement if supply.peaks else "year").holds_step.argmax(
        axis=0
    )
    counts = np.any(
        [np.zeros(window.steps, bool), *(peak.charge.counts(window) for peak in supply.peaks)], axis=0
    )
    state, done, peaks_kw = window.state, [], dict.fromkeys(periods, 0.0)
    parts = site.horizon.step_s // window.step_s
    for index, minute in enumerate(window.local()[2].tolist()):
        setpoints, now = step_of(rule, index), window.step(index, state)
        for key, device in site.devices.items():
            if device.weather_driven:
                setpoints[key] = {}
        for key, storage in batteries(site).items():
            setpoints[key] = baseline.setpoint(
                storage, minute, peaks_kw[periods[index]] if counts[index] else LARGEST
            )
        done.append(run_plant(site, setpoints, now))
        state = state_after(site, done[-1], now)
        if counts[index] and (index + 1) % parts == 0:
            mean_kw = np.mean([own[name]["import_kw"] for own in done[-parts:]])
            peaks_kw[periods[index]] = max(peaks_kw[periods[index]], float(mean_kw))
    return as_fields(done)


class _Tuning:
    """The batteries as one, against the past net load, for many settings at once."""

    def __init__(self, site: Site, past: Window, fields: Mapping[str, Fields]) -> None:
        storages, (name, self.supply) = batteries(site), next(iter(site.supplies(CARRIER).items()))
        self.past, supply = past, self.supply
        self.net_kw = fields[name]["import_kw"] - fields[name]["export_kw"]
        for key, device in site.devices.items():
            if key in storages:
                self.net_kw = self.net_kw + fields[key]["discharge_kw"] - fields[key]["charge_kw"]
            elif device.weather_driven and device.role(CARRIER):
                self.net_kw = self.net_kw - fields[key]["curtailed_kw"]
        self.buffer = PooledStorage(
            sum(_usable_kwh(own, past) for own in storages.values()),
            sum(float(past.values(own.charge_max_kw).mean()) for own in storages.values()),
            sum(float(past.values(own.discharge_max_kw).mean()) for own in storages.values()),
            min(own.balance.round_trip_efficiency for own in storages.values()),
        )
        self._wear = max(float(past.values(own.wear_per_kwh).mean()) for own in storages.values())
        self._buy = supply.import_price_per_kwh(past)
        self._sell = supply.export_price_per_kwh(past)
        self._limits_kw = -past.values(supply.export_max_kw), past.values(supply.import_max_kw)
        self._counts = np.array([peak.charge.counts(past) for peak in supply.peaks], bool).reshape(
            -1, past.steps
        )
        self._per_kw = np.array([past.values(peak.charge.price_per_kw)[-1] for peak in supply.peaks])
        self._period_hours = min(
            (SHORTEST_PERIOD_HOURS[peak.charge.settlement] + 2 for peak in supply.peaks), default=np.inf
        )

    def cheapest(self, wanted: Wanted, candidates: int, days: int) -> int:
        buffer, hours = self.buffer, self.past.step_hours
        stock_kwh, cost = np.full(candidates, buffer.usable_kwh / 2), np.zeros(candidates)
        steps = np.arange(self.past.steps)[-days * DAY_S // self.past.step_s :]
        for period in np.array_split(steps, max(round(len(steps) * hours / self._period_hours), 1)):
            peaks_kw = np.zeros((len(self._per_kw), candidates))
            for step in period:
                net_kw, (least_kw, most_kw) = self.net_kw[step], (own[step] for own in self._limits_kw)
                counted = self._counts[:, step]
                so_far_kw = peaks_kw[counted].min(axis=0) if counted.any() else np.full(candidates, LARGEST)
                room_kw = np.minimum(
                    buffer.balance.charge_to_add(buffer.usable_kwh - stock_kwh) / hours, buffer.charge_kw
                )
                given_kw = np.maximum(np.maximum(wanted(step, so_far_kw), net_kw - most_kw), -room_kw)
                given_kw = np.minimum(given_kw, np.minimum(stock_kwh / hours, buffer.discharge_kw))
                stock_kwh -= hours * buffer.drawn_kw(given_kw)
                import_kw = np.maximum(net_kw - given_kw, least_kw)
                price = np.where(import_kw > 0, self._buy[step], self._sell[step])
                cost += hours * (price * import_kw + self._wear * np.abs(given_kw))
                peaks_kw[counted] = np.maximum(peaks_kw[counted], import_kw)
            cost += self._per_kw @ peaks_kw * min(len(period) * hours / self._period_hours, 1)
        return int(np.argmin(cost - stock_kwh * self._buy.mean()))


def _usable_kwh(storage: EnergyStorage, window: Window) -> float:
    floor, ceiling = storage.soc_limits(window)
    return float(storage.deliverable_kwh((ceiling - floor).mean()))


def _setpoint(given_kw: float, least_kw: float, most_kw: float) -> StepFields:
    edges = ExchangeLimits(least_kw, 1, most_kw, 0, most_kw, 0, LARGEST, LARGEST)
    return {"charge_kw": max(-given_kw, 0), "discharge_kw": max(given_kw, 0), **edges._asdict()}


def _timer(trial: _Tuning) -> Baseline:
    """It fills and empties evenly at set hours, discharges no more than the load, and takes any surplus."""
    names = ("charge_from_hour", "charge_hours", "discharge_from_hour", "discharge_hours")
    options = np.array(list(product(range(24), TIMER_HOURS, range(24), TIMER_HOURS)))
    hour = np.arange(24)[:, None]
    fills, empties = ((hour - options[:, at]) % 24 < options[:, at + 1] for at in (0, 2))
    # By [hour, option], as a share of the usable energy an hour.
    rates = np.where(empties, 1 / options[:, 3], fills / -options[:, 1] / trial.buffer.round_trip)
    hours = trial.past.local()[2] // 60

    def wanted(step: int, _: Array) -> Array:
        return np.asarray(np.minimum(trial.buffer.usable_kwh * rates[hours[step]], trial.net_kw[step]))

    best = trial.cheapest(wanted, len(options), TIMER_DAYS)

    def setpoint(storage: EnergyStorage, minute: int, _: float) -> StepFields:
        return _setpoint(_usable_kwh(storage, trial.past) * rates[minute // 60, best], 0, LARGEST)

    return Baseline(dict(zip(names, options[best].tolist(), strict=True)), setpoint)


def _guard(trial: _Tuning) -> Baseline:
    """It stays as full as it can under a ceiling, which it holds, or the period's peak if higher."""
    ceilings_kw = np.linspace(0, max(trial.net_kw.max(), 0), CEILINGS)

    def wanted(step: int, so_far_kw: Array) -> Array:
        return np.asarray(trial.net_kw[step] - np.maximum(ceilings_kw, so_far_kw))

    ceiling_kw = float(ceilings_kw[trial.cheapest(wanted, CEILINGS, trial.past.steps)])

    def setpoint(_storage: EnergyStorage, _minute: int, so_far_kw: float) -> StepFields:
        return _setpoint(0, max(ceiling_kw, so_far_kw), max(ceiling_kw, so_far_kw))

    return Baseline({"ceiling_kw": ceiling_kw}, setpoint)

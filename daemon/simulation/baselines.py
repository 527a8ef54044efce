"""Two common battery controllers for a backtest to beat: a timer, and peak shaving.

Each is tuned by a grid search on the history before the span. All other devices run as under the rule.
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
MIN_HISTORY_DAYS = 7
TIMER_DAYS = 28  # only the latest days tune the timer, since it has thousands of settings to try
TIMER_HOURS = (2, 4, 8)  # the durations tried for a full charge or discharge
CEILINGS_TRIED = 200
# From a step's index and each candidate's peak so far, to the net discharge in kW that each candidate wants.
DischargePolicy = Callable[[int, Array], Array]


class Baseline(NamedTuple):
    """A tuned battery controller: its settings, and how it makes a setpoint."""

    settings: dict[str, float]
    # A battery's setpoint, from the minute of the day and the peak so far in kW.
    setpoint: Callable[[EnergyStorage, int, float], StepFields]


def batteries(site: Site) -> dict[str, EnergyStorage]:
    """The site's electric storage devices, if it has a grid connection."""
    if not site.supplies(CARRIER):
        return {}
    return {name: storage for name, storage in site.storages.items() if storage.carrier == CARRIER}


def tune_baselines(site: Site, past: Window, fields: Mapping[str, Fields]) -> Iterator[tuple[str, Baseline]]:
    """Yield each baseline that suits the site, by its name in the JSON.

    `fields` are the rule's run over the past. Peak shaving (`peak_guard`) needs a demand charge.
    """
    tuning = _Tuning(site, past, fields)
    if tuning.pool.usable_kwh > 0:
        yield "timer", _timer(tuning)
        if tuning.supply.peaks:
            yield "peak_guard", _peak_shaving(tuning)


def run_baseline(
    site: Site, window: Window, rule: Mapping[str, Fields], baseline: Baseline
) -> dict[str, Fields]:
    """Run the plant with the baseline's battery setpoints. The other devices take theirs from `rule`."""
    grid_name, grid = next(iter(site.supplies(CARRIER).items()))
    settlement = grid.peaks[0].period if grid.peaks else "year"
    period_of_step = window.periods(settlement).holds_step.argmax(axis=0)
    is_billed = np.zeros(window.steps, bool)  # whether a step counts towards a demand charge
    for peak in grid.peaks:
        is_billed = np.logical_or(is_billed, peak.charge.counts(window))
    peaks_kw = dict.fromkeys(period_of_step, 0.0)
    substeps = site.horizon.step_s // window.step_s
    state = window.state
    done = []
    for index, minute in enumerate(window.local()[2].tolist()):
        period = period_of_step[index]
        now = window.step(index, state)
        setpoints = step_of(rule, index)
        for name, device in site.devices.items():
            if device.weather_driven:
                setpoints[name] = {}  # the rule's curtailment does not hold for another battery schedule
        peak_so_far_kw = peaks_kw[period] if is_billed[index] else LARGEST
        for name, storage in batteries(site).items():
            setpoints[name] = baseline.setpoint(storage, minute, peak_so_far_kw)
        done.append(run_plant(site, setpoints, now, keeps_reserves=True))
        state = state_after(site, done[-1], now)
        if is_billed[index] and (index + 1) % substeps == 0:
            mean_kw = np.mean([step[grid_name]["import_kw"] for step in done[-substeps:]])
            peaks_kw[period] = max(peaks_kw[period], float(mean_kw))
    return as_fields(done)


class _Tuning:
    """A grid search: simulates the batteries as one against the past net load, for many settings at once."""

    def __init__(self, site: Site, past: Window, fields: Mapping[str, Fields]) -> None:
        storages = batteries(site)
        name, supply = next(iter(site.supplies(CARRIER).items()))
        self.past, self.supply = past, supply
        # The grid exchange as it would be with no battery and no curtailment.
        self.net_kw = fields[name]["import_kw"] - fields[name]["export_kw"]
        for key, device in site.devices.items():
            if key in storages:
                self.net_kw = self.net_kw + fields[key]["discharge_kw"] - fields[key]["charge_kw"]
            elif device.weather_driven and device.role(CARRIER):
                self.net_kw = self.net_kw - fields[key]["curtailed_kw"]
        self.pool = PooledStorage(
            sum(_usable_kwh(storage, past) for storage in storages.values()),
            sum(float(past.values(storage.charge_max_kw).mean()) for storage in storages.values()),
            sum(float(past.values(storage.discharge_max_kw).mean()) for storage in storages.values()),
            min(storage.balance.round_trip_efficiency for storage in storages.values()),
        )
        self._wear_per_kwh = max(
            float(past.values(storage.wear_per_kwh).mean()) for storage in storages.values()
        )
        self._import_price = supply.import_price_per_kwh(past)
        self._export_price = supply.export_price_per_kwh(past)
        self._limits_kw = -past.values(supply.export_max_kw), past.values(supply.import_max_kw)
        self._counts = np.array([peak.charge.counts(past) for peak in supply.peaks], bool).reshape(
            -1, past.steps
        )
        self._charge_per_kw = np.array([past.values(peak.charge.price_per_kw)[-1] for peak in supply.peaks])
        self._period_hours = min(
            (SHORTEST_PERIOD_HOURS[peak.charge.settlement] + 2 for peak in supply.peaks), default=np.inf
        )

    def cheapest(self, wanted: DischargePolicy, candidates: int, days: int) -> int:
        """The index of the candidate that costs least over the last `days`.

        The cost is energy, wear and demand charges, less the value of the energy left in the battery.
        """
        pool, hours = self.pool, self.past.step_hours
        stored_kwh, cost = np.full(candidates, pool.usable_kwh / 2), np.zeros(candidates)
        steps = np.arange(self.past.steps)[-days * DAY_S // self.past.step_s :]
        for period in np.array_split(steps, max(round(len(steps) * hours / self._period_hours), 1)):
            peaks_kw = np.zeros((len(self._charge_per_kw), candidates))
            for step in period:
                net_kw = self.net_kw[step]
                min_kw, max_kw = (limit_kw[step] for limit_kw in self._limits_kw)
                counted = self._counts[:, step]
                peak_so_far_kw = (
                    peaks_kw[counted].min(axis=0) if counted.any() else np.full(candidates, LARGEST)
                )
                max_charge_kw = np.minimum(
                    pool.balance.charge_to_add(pool.usable_kwh - stored_kwh) / hours, pool.charge_kw
                )
                max_discharge_kw = np.minimum(stored_kwh / hours, pool.discharge_kw)
                needed_kw = np.maximum(wanted(step, peak_so_far_kw), net_kw - max_kw)
                net_discharge_kw = np.minimum(np.maximum(needed_kw, -max_charge_kw), max_discharge_kw)
                stored_kwh -= hours * pool.drawn_kw(net_discharge_kw)
                import_kw = np.maximum(net_kw - net_discharge_kw, min_kw)
                price = np.where(import_kw > 0, self._import_price[step], self._export_price[step])
                cost += hours * (price * import_kw + self._wear_per_kwh * np.abs(net_discharge_kw))
                peaks_kw[counted] = np.maximum(peaks_kw[counted], import_kw)
            cost += self._charge_per_kw @ peaks_kw * min(len(period) * hours / self._period_hours, 1)
        return int(np.argmin(cost - stored_kwh * self._import_price.mean()))


def _usable_kwh(storage: EnergyStorage, window: Window) -> float:
    floor, ceiling = storage.soc_limits(window)
    return float(storage.deliverable_kwh((ceiling - floor).mean()))


def _setpoint(net_discharge_kw: float, exchange_min_kw: float, exchange_max_kw: float) -> StepFields:
    """A battery's setpoint: this power, adjusted to keep the grid exchange between the two limits."""
    limits = ExchangeLimits(
        exchange_min_kw=exchange_min_kw,
        exchange_soc_max=1,
        exchange_max_kw=exchange_max_kw,
        exchange_soc_min=0,
        peak_max_kw=exchange_max_kw,
        peak_soc_min=0,
        charge_limit_kw=LARGEST,
        discharge_limit_kw=LARGEST,
    )
    return {
        "charge_kw": max(-net_discharge_kw, 0),
        "discharge_kw": max(net_discharge_kw, 0),
        **limits._asdict(),
    }


def _timer(tuning: _Tuning) -> Baseline:
    """Tune a timer, which charges and discharges evenly at set hours.

    It discharges no more than the load, and takes any surplus.
    """
    names = ("charge_from_hour", "charge_hours", "discharge_from_hour", "discharge_hours")
    options = np.array(list(product(range(24), TIMER_HOURS, range(24), TIMER_HOURS)))
    hour = np.arange(24)[:, None]
    charge_from, charge_hours, discharge_from, discharge_hours = options.T
    charges = (hour - charge_from) % 24 < charge_hours
    discharges = (hour - discharge_from) % 24 < discharge_hours
    # The net discharge by [hour, option], as a share of the usable energy an hour.
    rates = np.where(discharges, 1 / discharge_hours, charges / -charge_hours / tuning.pool.round_trip)
    hours = tuning.past.local()[2] // 60

    def wanted(step: int, _: Array) -> Array:
        return np.asarray(np.minimum(tuning.pool.usable_kwh * rates[hours[step]], tuning.net_kw[step]))

    best = tuning.cheapest(wanted, len(options), TIMER_DAYS)

    def setpoint(storage: EnergyStorage, minute: int, _: float) -> StepFields:
        return _setpoint(_usable_kwh(storage, tuning.past) * rates[minute // 60, best], 0, LARGEST)

    return Baseline(dict(zip(names, options[best].tolist(), strict=True)), setpoint)


def _peak_shaving(tuning: _Tuning) -> Baseline:
    """Tune peak shaving, which holds the import under a ceiling and otherwise keeps the battery full.

    Once the period's peak is above the ceiling, it holds that peak instead.
    """
    ceilings_kw = np.linspace(0, max(tuning.net_kw.max(), 0), CEILINGS_TRIED)

    def wanted(step: int, peak_so_far_kw: Array) -> Array:
        return np.asarray(tuning.net_kw[step] - np.maximum(ceilings_kw, peak_so_far_kw))

    ceiling_kw = float(ceilings_kw[tuning.cheapest(wanted, CEILINGS_TRIED, tuning.past.steps)])

    def setpoint(_storage: EnergyStorage, _minute: int, peak_so_far_kw: float) -> StepFields:
        limit_kw = max(ceiling_kw, peak_so_far_kw)
        return _setpoint(0, limit_kw, limit_kw)

    return Baseline({"ceiling_kw": ceiling_kw}, setpoint)

"""Holds the edges of the stores with `regulation = "iesd"`, every few seconds and without solving."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from daemon.control.outcome import Outcome
from daemon.database.base import Database, DatabaseError, Points, Value
from daemon.inputs import sources
from daemon.inputs.averaging import changes_held
from daemon.inputs.commands import Commands, given
from daemon.inputs.device_signals import DeviceSignals
from daemon.inputs.observation import Observation, as_flow
from daemon.settings import Settings
from ies_model.core.base import LARGEST
from ies_model.core.calendar import HOUR_S, step_start
from ies_model.devices.balancing import ExchangeLimits, balancing_kw
from ies_model.devices.energy_storage import EnergyStorage

STALE_S = 30  # beyond the meter's delay
LAPSE_S = 60  # a departure from the plan is renewed at half of this, so that it ends if the service does
LAST_S = 30  # no less of an interval is left to make up in, or its last seconds would ask for any power
CREDIT_SHARE = 0.5  # of what an interval has in hand is spent; the rest is for a late surprise


def balanced_by_service(settings: Settings) -> dict[str, EnergyStorage]:
    return {name: store for name, store in settings.balancing_storages.items() if store.regulation == "iesd"}


def read_meters(settings: Settings, store: Database, now: int) -> Observation:
    """The last moments of the regulated stores and their supplies."""
    keys = [
        (name, field) for name, own in balanced_by_service(settings).items() for field in own.device.fields
    ]
    for name in {
        key for own in balanced_by_service(settings).values() for key in settings.supplies(own.carrier)
    }:
        keys += [(name, "import_kw"), (name, "export_kw")]
    start = int(now - STALE_S - settings.supervision.meter_delay_s)
    requests = {
        key: sources.Request(sources.telemetry_source(settings, *key), start, now + 1, before_s=HOUR_S)
        for key in keys
    }
    return Observation(
        now, {key: as_flow(requests[key], own) for key, own in sources.read(store, requests).items()}
    )


@dataclass
class _Loop:
    """One store's regulation under one decision."""

    given_kw: float  # as last issued; below zero it charges
    changed_at: float
    issued_at: float
    soc: float
    soc_at: float
    rest_kw: float | None = None  # the net import without it, as last known


class BalancingController:
    def __init__(
        self, settings: Settings, read: Callable[[int], Observation], issue: Callable[[list[Points]], object]
    ) -> None:
        self._settings, self._read, self._issue = settings, read, issue
        self._outcome: Outcome | None = None
        self._loops: dict[str, _Loop] = {}
        self._imports: dict[str, dict[int, float]] = {}  # each supply's readings of the last hour

    def regulate(self, outcome: Outcome, now: float) -> None:
        """Call it every few seconds, with the decision in force."""
        if self._settings.advisory or not outcome.now <= now < outcome.start + outcome.window.step_s:
            return
        if outcome is not self._outcome:
            self._outcome, self._loops = outcome, {}
        try:
            observation = self._read(int(now))
        except DatabaseError:
            observation = Observation(int(now))
        points, is_waiting, setpoints = [], False, given(outcome.decision.step)
        for name, store in balanced_by_service(self._settings).items():
            setpoint = setpoints[name]
            if (edges := ExchangeLimits.of(setpoint)) is None:
                continue
            planned_kw = setpoint["discharge_kw"] - setpoint["charge_kw"]
            soc = store.start_soc(outcome.window.of(name))
            loop = self._loops.setdefault(name, _Loop(planned_kw, now, now, soc, outcome.now))
            signals = DeviceSignals(self._settings, name, observation, Commands(), outcome.window)
            # One store at a time, or two would answer the same surprise.
            others_at = [own.changed_at for key, own in self._loops.items() if key != name]
            if is_waiting or now - max(others_at, default=0) < self._settings.supervision.meter_delay_s:
                loop.rest_kw = None
                wanted_kw = loop.given_kw
            else:
                wanted_kw = self._wanted_kw(signals, store, loop, planned_kw, edges, now)
            is_back = wanted_kw == planned_kw != loop.given_kw
            if is_back or abs(wanted_kw - loop.given_kw) > self._dead_band_kw(edges):
                loop.given_kw, loop.changed_at, is_waiting = wanted_kw, now, True
            elif loop.given_kw == planned_kw or now - loop.issued_at < LAPSE_S / 2:
                continue
            loop.issued_at = now
            points.append(
                self._point(outcome, name, setpoint, loop.given_kw, loop.given_kw == planned_kw, now)
            )
        if points:
            self._issue(points)

    def _dead_band_kw(self, edges: ExchangeLimits) -> float:
        return self._settings.supervision.dead_band_share * max(
            edges.charge_limit_kw, edges.discharge_limit_kw
        )

    def _wanted_kw(
        self,
        signals: DeviceSignals,
        store: EnergyStorage,
        loop: _Loop,
        planned_kw: float,
        edges: ExchangeLimits,
        now: float,
    ) -> float:
        delay_s = self._settings.supervision.meter_delay_s
        (supply,) = map(signals.of, self._settings.supplies(store.carrier))
        times = supply.valid("import_kw").times
        if not len(times) or now - times[-1] > STALE_S + delay_s:
            loop.rest_kw = None
            return planned_kw
        # A meter that is late still shows the old power. Answering it again is what makes a loop hunt.
        if times[-1] >= loop.changed_at + delay_s:
            at = times[-1:]
            net_kw = supply.measured("import_kw", at)[0] - np.nan_to_num(supply.measured("export_kw", at)[0])
            loop.rest_kw = float(net_kw) + _given_kw(signals, loop, delay_s)
        edges = self._for_the_mean(edges, store.carrier, supply, now)
        if loop.rest_kw is None:
            return loop.given_kw
        stock = store.stock(_level(signals, store, loop, now), (delay_s + STALE_S) / HOUR_S)
        is_settled = now >= loop.changed_at + delay_s
        return balancing_kw(planned_kw, edges, loop.rest_kw, stock) if is_settled else loop.given_kw

    def _for_the_mean(
        self, edges: ExchangeLimits, carrier: str, meter: DeviceSignals, now: float
    ) -> ExchangeLimits:
        """A demand charge is on an interval's mean, so the peak's edge moves with what has flowed so far."""
        window = meter.window.of(meter.name)
        supply = self._settings.supplies(carrier)[meter.name]
        times, values, _ = meter.valid("import_kw")
        seen = self._imports.get(meter.name, {}) | dict(zip(times.tolist(), values.tolist(), strict=True))
        seen = self._imports[meter.name] = {
            at: kw for at, kw in sorted(seen.items()) if 0 <= now - at <= HOUR_S
        }
        held = changes_held(np.array(list(seen)), np.array(list(seen.values())), int(now))
        held = held._replace(ends=np.minimum(held.ends, held.starts + 2 * STALE_S))
        limit_kw, allowed_kw = supply.import_limit_kw(window)[0], []
        for charge in (peak.charge for peak in supply.peaks if peak.charge.counts(window)[0]):
            interval_s = 60 * charge.interval_minutes if charge.interval_minutes else window.step_s
            start = step_start(now, interval_s, window.zone)
            (mean_kw,), (known,) = held.means(np.array([start, max(int(now), start + 1)]))
            in_hand_kws = np.nan_to_num(edges.peak_max_kw - mean_kw) * known * (now - start)
            spread_kw = in_hand_kws / max(start + interval_s - now, LAST_S)
            allowed_kw.append(edges.peak_max_kw + min(spread_kw, CREDIT_SHARE * spread_kw))
        if not allowed_kw or edges.peak_max_kw >= limit_kw:
            return edges
        peak_kw = float(np.clip(min(allowed_kw), 0, np.nan_to_num(limit_kw, nan=LARGEST)))
        is_the_peaks = edges.exchange_max_kw >= edges.peak_max_kw
        return edges._replace(
            peak_max_kw=peak_kw,
            exchange_max_kw=peak_kw if is_the_peaks else min(edges.exchange_max_kw, peak_kw),
            exchange_min_kw=min(edges.exchange_min_kw, peak_kw),
        )

    def _point(
        self,
        outcome: Outcome,
        name: str,
        setpoint: dict[str, float],
        given_kw: float,
        is_planned: bool,
        now: float,
    ) -> Points:
        end = outcome.start + outcome.window.step_s
        fields: dict[str, Value] = {
            **setpoint,
            "charge_kw": max(-given_kw, 0.0),
            "discharge_kw": max(given_kw, 0.0),
            "valid_until": float(end if is_planned else min(end, int(now) + LAPSE_S)),
            "source": outcome.decision.source,
        }
        return Points.one("setpoint", {"site": self._settings.name, "device": name}, outcome.start, fields)


def _given_kw(signals: DeviceSignals, loop: _Loop, delay_s: float) -> float:
    """As measured since the last change, since an empty or derated store gives less than it is told."""
    charge, discharge = signals.valid("charge_kw"), signals.valid("discharge_kw")
    if all(
        len(own.times) and own.times[-1] >= max(loop.changed_at + delay_s, signals.now - STALE_S)
        for own in (charge, discharge)
    ):
        return float(discharge.values[-1] - charge.values[-1])
    return loop.given_kw


def _level(signals: DeviceSignals, store: EnergyStorage, loop: _Loop, now: float) -> float:
    """Counted on from the cycle's estimate. A reading corrects it, unless it is one to doubt."""
    stock = store.stock(loop.soc, max(now - loop.soc_at, 1e-3) / HOUR_S)
    loop.soc -= loop.given_kw / (stock.given_kw if loop.given_kw > 0 else stock.taken_kw)
    times, levels, _ = signals.valid("soc")
    is_new = len(times) > 1 and times[-1] > loop.soc_at - STALE_S and levels[-1] != levels[-2]
    if is_new and abs(levels[-1] - loop.soc) <= signals.tolerances.level_tolerance:
        loop.soc = float(levels[-1])
    loop.soc_at = now
    return loop.soc

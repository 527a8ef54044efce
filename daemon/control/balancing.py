"""Real-time balancing for the storage devices with `regulation = "iesd"`.

Every few seconds, and without solving, it adjusts their power to keep the supply's net import within the
plan's grid exchange limits. This file is the feedback loop; `ies_model.devices.balancing` has the control
law.
"""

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

STALE_S = 30  # a reading is stale at this age, on top of the meter's delay
LAPSE_S = 60  # a power that departs from the plan is valid this long, so that it ends if the service does
MIN_CORRECTION_S = 30  # an excess is spread over at least this, or the last seconds would ask for any power
MARGIN_SHARE = 0.5  # of an interval's margin below the peak may be used; the rest is for a late surprise


def balanced_by_service(settings: Settings) -> dict[str, EnergyStorage]:
    """The storage devices that iesd balances itself, as opposed to the plant's own controller."""
    storages = settings.balancing_storages
    return {name: storage for name, storage in storages.items() if storage.regulation == "iesd"}


def read_meters(settings: Settings, database: Database, now: int) -> Observation:
    """The latest readings of the balanced storage devices and of their carriers' supplies."""
    storages = balanced_by_service(settings)
    keys = [(name, field) for name, storage in storages.items() for field in storage.device.fields]
    supplies = {name for storage in storages.values() for name in settings.supplies(storage.carrier)}
    for name in supplies:
        keys += [(name, "import_kw"), (name, "export_kw")]
    start = int(now - STALE_S - settings.supervision.meter_delay_s)
    requests = {
        key: sources.Request(sources.telemetry_source(settings, *key), start, now + 1, before_s=HOUR_S)
        for key in keys
    }
    return Observation(
        now,
        {key: as_flow(requests[key], readings) for key, readings in sources.read(database, requests).items()},
    )


@dataclass
class _LoopState:
    """The state of one storage device's control loop. It starts afresh with each decision."""

    setpoint_kw: float  # as last issued; below zero it charges
    changed_at: float
    issued_at: float  # also when an unchanged setpoint is renewed
    soc: float
    soc_at: float
    residual_kw: float | None = None  # the net import without this device, as last known


class BalancingController:
    """A site's real-time balancing: it reads the meters with `read`, and sends setpoints with `issue`."""

    def __init__(
        self, settings: Settings, read: Callable[[int], Observation], issue: Callable[[list[Points]], object]
    ) -> None:
        self._settings, self._read, self._issue = settings, read, issue
        self._outcome: Outcome | None = None
        self._loops: dict[str, _LoopState] = {}
        self._imports: dict[str, dict[int, float]] = {}  # each supply's readings of the last hour

    def balance(self, outcome: Outcome, now: float) -> None:
        """Correct each storage device's power once. Call it every few seconds, with the outcome in force."""
        if self._settings.advisory or not outcome.now <= now < outcome.start + outcome.window.step_s:
            return
        if outcome is not self._outcome:
            self._outcome, self._loops = outcome, {}
        try:
            observation = self._read(int(now))
        except DatabaseError:
            observation = Observation(int(now))
        setpoints = given(outcome.decision.step)
        points = []
        another_has_moved = False
        for name, storage in balanced_by_service(self._settings).items():
            setpoint = setpoints[name]
            if (limits := ExchangeLimits.of(setpoint)) is None:
                continue
            planned_kw = setpoint["discharge_kw"] - setpoint["charge_kw"]
            soc = storage.start_soc(outcome.window.of(name))
            loop = self._loops.setdefault(name, _LoopState(planned_kw, now, now, soc, outcome.now))
            signals = DeviceSignals(self._settings, name, observation, Commands(), outcome.window)
            # One device moves at a time, or two would answer the same disturbance.
            others_changed_at = [other.changed_at for key, other in self._loops.items() if key != name]
            since_other_s = now - max(others_changed_at, default=0)
            if another_has_moved or since_other_s < self._settings.supervision.meter_delay_s:
                loop.residual_kw = None
                wanted_kw = loop.setpoint_kw
            else:
                wanted_kw = self._wanted_kw(signals, storage, loop, planned_kw, limits, now)
            returns_to_plan = wanted_kw == planned_kw != loop.setpoint_kw
            if returns_to_plan or abs(wanted_kw - loop.setpoint_kw) > self._dead_band_kw(limits):
                loop.setpoint_kw, loop.changed_at = wanted_kw, now
                another_has_moved = True
            elif loop.setpoint_kw == planned_kw or now - loop.issued_at < LAPSE_S / 2:
                continue  # unchanged, and not yet due for renewal
            loop.issued_at = now
            points.append(
                self._setpoint_point(
                    outcome, name, setpoint, loop.setpoint_kw, loop.setpoint_kw == planned_kw, now
                )
            )
        if points:
            self._issue(points)

    def _dead_band_kw(self, limits: ExchangeLimits) -> float:
        return self._settings.supervision.dead_band_share * max(
            limits.charge_limit_kw, limits.discharge_limit_kw
        )

    def _wanted_kw(
        self,
        signals: DeviceSignals,
        storage: EnergyStorage,
        loop: _LoopState,
        planned_kw: float,
        limits: ExchangeLimits,
        now: float,
    ) -> float:
        """The power that keeps the net import within the limits, or the planned one if the meter is stale."""
        delay_s = self._settings.supervision.meter_delay_s
        (supply,) = map(signals.of, self._settings.supplies(storage.carrier))
        times = supply.valid("import_kw").times
        if not len(times) or now - times[-1] > STALE_S + delay_s:
            loop.residual_kw = None
            return planned_kw
        # A meter that is late still shows the old power. Answering it again is what makes a loop hunt.
        if times[-1] >= loop.changed_at + delay_s:
            latest = times[-1:]
            net_kw = supply.measured("import_kw", latest)[0] - np.nan_to_num(
                supply.measured("export_kw", latest)[0]
            )
            loop.residual_kw = float(net_kw) + _delivered_kw(signals, loop, delay_s)
        limits = self._adjusted_for_interval_mean(limits, storage.carrier, supply, now)
        if loop.residual_kw is None:
            return loop.setpoint_kw
        stock = storage.stock(_tracked_soc(signals, storage, loop, now), (delay_s + STALE_S) / HOUR_S)
        is_settled = now >= loop.changed_at + delay_s
        return balancing_kw(planned_kw, limits, loop.residual_kw, stock) if is_settled else loop.setpoint_kw

    def _adjusted_for_interval_mean(
        self, limits: ExchangeLimits, carrier: str, meter: DeviceSignals, now: float
    ) -> ExchangeLimits:
        """Move the peak limit by what has been imported so far, since a demand charge bills a mean.

        If the interval's mean is above the limit so far, the limit is lowered until the mean is back. If it
        is below, `MARGIN_SHARE` of that margin may be used.
        """
        window = meter.window.of(meter.name)
        supply = self._settings.supplies(carrier)[meter.name]
        times, values, _ = meter.valid("import_kw")
        recent_kw = self._imports.get(meter.name, {}) | dict(
            zip(times.tolist(), values.tolist(), strict=True)
        )
        recent_kw = self._imports[meter.name] = {
            at: kw for at, kw in sorted(recent_kw.items()) if 0 <= now - at <= HOUR_S
        }
        held = changes_held(np.array(list(recent_kw)), np.array(list(recent_kw.values())), int(now))
        held = held._replace(ends=np.minimum(held.ends, held.starts + 2 * STALE_S))
        limit_kw = supply.import_limit_kw(window)[0]
        allowed_kw = []
        for charge in (peak.charge for peak in supply.peaks if peak.charge.counts(window)[0]):
            interval_s = 60 * charge.interval_minutes if charge.interval_minutes else window.step_s
            start = step_start(now, interval_s, window.zone)
            (mean_kw,), (covered_share,) = held.means(np.array([start, max(int(now), start + 1)]))
            margin_kws = np.nan_to_num(limits.peak_max_kw - mean_kw) * covered_share * (now - start)
            spread_kw = margin_kws / max(start + interval_s - now, MIN_CORRECTION_S)
            allowed_kw.append(limits.peak_max_kw + min(spread_kw, MARGIN_SHARE * spread_kw))
        if not allowed_kw or limits.peak_max_kw >= limit_kw:
            return limits
        peak_kw = float(np.clip(min(allowed_kw), 0, np.nan_to_num(limit_kw, nan=LARGEST)))
        max_follows_peak = limits.exchange_max_kw >= limits.peak_max_kw
        return limits._replace(
            peak_max_kw=peak_kw,
            exchange_max_kw=peak_kw if max_follows_peak else min(limits.exchange_max_kw, peak_kw),
            exchange_min_kw=min(limits.exchange_min_kw, peak_kw),
        )

    def _setpoint_point(
        self,
        outcome: Outcome,
        name: str,
        setpoint: dict[str, float],
        power_kw: float,
        is_planned: bool,
        now: float,
    ) -> Points:
        """The step's setpoint with a new power. If that departs from the plan, it lapses unless renewed."""
        end = outcome.start + outcome.window.step_s
        fields: dict[str, Value] = {
            **setpoint,
            "charge_kw": max(-power_kw, 0.0),
            "discharge_kw": max(power_kw, 0.0),
            "valid_until": float(end if is_planned else min(end, int(now) + LAPSE_S)),
            "source": outcome.decision.source,
        }
        return Points.one("setpoint", {"site": self._settings.name, "device": name}, outcome.start, fields)


def _delivered_kw(signals: DeviceSignals, loop: _LoopState, delay_s: float) -> float:
    """The device's net discharge: as measured since the last change if possible, else its setpoint.

    An empty or derated device delivers less than its setpoint.
    """
    charge, discharge = signals.valid("charge_kw"), signals.valid("discharge_kw")
    if all(
        len(readings.times) and readings.times[-1] >= max(loop.changed_at + delay_s, signals.now - STALE_S)
        for readings in (charge, discharge)
    ):
        return float(discharge.values[-1] - charge.values[-1])
    return loop.setpoint_kw


def _tracked_soc(signals: DeviceSignals, storage: EnergyStorage, loop: _LoopState, now: float) -> float:
    """Advance the loop's state of charge (SoC) to `now`, and return it.

    It is integrated from the cycle's estimate. A new reading replaces it, unless the two are too far apart.
    """
    stock = storage.stock(loop.soc, max(now - loop.soc_at, 1e-3) / HOUR_S)
    loop.soc -= loop.setpoint_kw / (stock.given_kw if loop.setpoint_kw > 0 else stock.taken_kw)
    times, socs, _ = signals.valid("soc")
    is_new = len(times) > 1 and times[-1] > loop.soc_at - STALE_S and socs[-1] != socs[-2]
    if is_new and abs(socs[-1] - loop.soc) <= signals.tolerances.level_tolerance:
        loop.soc = float(socs[-1])
    loop.soc_at = now
    return loop.soc

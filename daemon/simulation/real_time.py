"""Plays the plant on the wall clock for `iesd simulate`, beside a real service, database and link."""

import time
from collections.abc import Sequence
from functools import lru_cache, partial

import structlog

from daemon.control.command_path import balanced_by_service
from daemon.database.base import Database, DatabaseError
from daemon.settings import Settings
from daemon.simulation.generated import ForecastService, true_values
from daemon.simulation.history import mark
from daemon.simulation.plant.plc import WATCHDOG_S, Plc, polled_value, stored_setpoints, unexpired
from daemon.simulation.plant.plc_server import PlcServer
from daemon.simulation.plant.sensors import Distortion, SensorFault
from daemon.simulation.plant.station import Station, with_extra_loads
from daemon.simulation.plant.true_plant import Plant
from daemon.simulation.plant.whole_steps import actuals, first_report
from ies_model.core.calendar import DAY_S, MINUTE_S, iso
from ies_model.operation import Step
from ies_model.state import State

log = structlog.get_logger(__name__)
DELAY_S = 30  # a minute is played when half of it has passed, so that a step's first finds the new setpoints
LOAD_STEP_S = 120  # how long a load step stays up, and then down


class RealTimeRun:
    """Reads the plant's setpoints, runs it up to the present, and writes its readings and forecasts.

    It plays each second where that matters: for real-time balancing, a PLC, a late meter or load steps.
    """

    def __init__(
        self,
        settings: Settings,
        database: Database,
        start: int,
        state: State,
        *,
        meter_late_s: int = 0,
        load_step_kw: float = 0,
        servers: Sequence[PlcServer] = (),
        watchdog_s: float = WATCHDOG_S,
    ) -> None:
        self._settings, self._database, self._load_step_kw = settings, database, load_step_kw
        self._plcs = [(Plc(settings, server.link, server, watchdog_s), server) for server in servers]
        self.plays_seconds = bool(servers or meter_late_s or load_step_kw or balanced_by_service(settings))
        self._series_of_step = lru_cache(2)(partial(true_values, settings))
        plant = Plant(with_extra_loads(settings), start, state)
        station = self._station = Station(plant, lambda now: self._series_of_step(settings.step_start(now)))
        station.log(station.all_keys(), MINUTE_S)
        if meter_late_s:
            station.sensors.faults = dict.fromkeys(
                station.all_keys(), SensorFault(Distortion.LATE, meter_late_s)
            )
        if not state.devices:  # a new plant must say that its units are off
            station.unsent += first_report(plant)
        self._forecasts = ForecastService(settings, settings.step_start(start))
        self._fed = {
            feed.series for feed in settings.feeds.values()
        }  # the series that it leaves to the feeds
        self._stored: Step = {}
        self._is_resting = self._has_caught_up = False

    def advance(self, now: int) -> bool:
        """Play what is due. Return whether the database has all that there is to report."""
        station = self._station
        if station.time < now - DAY_S:  # the clock has jumped
            station.plant.settle(station.time)
            station.time = station.plant.time = self._settings.step_start(now - DAY_S)
        if not self.plays_seconds:
            self._play((now - DELAY_S) // MINUTE_S * MINUTE_S + MINUTE_S, MINUTE_S)
        else:
            self._play(now // MINUTE_S * MINUTE_S - MINUTE_S, MINUTE_S)
            if not self._has_caught_up:
                station.log(station.all_keys(), 1)
            self._play(now + 1, 1)
            self._show_in_registers(now)
            self._has_caught_up = True
        station.unsent += [
            points for points in self._forecasts.news(now) if points.tags["series"] not in self._fed
        ]
        try:
            self._database.write([mark(self._settings, station.time), *station.unsent])
        except DatabaseError as error:
            log.warning("readings wait for the store", reason=str(error))
            return False
        station.unsent.clear()
        return True

    def _play(self, end: int, tick_s: int) -> None:
        """Run up to `end`. The setpoints are read once for each step."""
        settings, station = self._settings, self._station
        while station.time < end:
            step_start = settings.step_start(station.time)
            stop = min(end, step_start + settings.horizon.step_s)
            station.receive(self._setpoints(station.time if tick_s > 1 else stop - 1))
            for start in range(station.time, stop, tick_s):
                if "electricity" in station.extra_load_kw:
                    station.extra_load_kw["electricity"] = (
                        self._load_step_kw if start // LOAD_STEP_S % 2 else 0.0
                    )
                station.advance(min(start + tick_s, stop))
            series = self._series_of_step(step_start)
            station.unsent += actuals(
                settings, step_start, {name: series[name] for name in series.keys() - self._fed}
            )

    def _setpoints(self, now: int) -> Step:
        """From the PLCs if there are any, else from the database."""
        setpoints: Step = {}
        for plc, server in self._plcs:
            for name, fields in plc.setpoints(server.written_at, time.monotonic()).items():
                setpoints[name] = setpoints.get(name, {}) | fields
        if not self._plcs:
            try:
                self._stored = stored_setpoints(self._settings, self._database, now)
            except DatabaseError as error:
                log.warning("keeping the last setpoints while they are valid", reason=str(error))
            setpoints = unexpired(self._stored, now, handover_s=0)
        if bool(setpoints) == self._is_resting:
            log.info("following setpoints" if setpoints else "no valid setpoints; resting", since=iso(now))
        self._is_resting = not setpoints
        return setpoints

    def _show_in_registers(self, now: int) -> None:
        """A PLC listens once its registers show the plant. What a link polls is then no longer logged."""
        station, settings = self._station, self._settings
        for _, server in self._plcs:
            for name, field in server.link.polled:
                if (value := polled_value(station, name, field, now)) is not None:
                    server.show(name, field, value)
            if not self._has_caught_up:
                server.listen()
                links = settings.polling_links
                station.log(
                    [
                        key
                        for key, name in links.items()
                        if settings.links[name] is server.link and key in station.all_keys()
                    ],
                    0,
                )
                log.info("PLC listening", port=server.port)

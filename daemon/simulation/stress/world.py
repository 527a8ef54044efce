"""One run's world: the plant, its twin under local control, the wiring and the hosts, under the faults."""

import random
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from daemon.control.command_path import balanced_by_service
from daemon.control.operator_overrides import WHOLE_PLANT, editing_operator_overrides
from daemon.control.site_controller import SiteController
from daemon.database.base import FOREVER
from daemon.database.memory import MemoryDatabase
from daemon.forecasting.forecaster import is_builtin
from daemon.settings import Settings
from daemon.simulation.plant.sensors import Distortion, Key, SensorFault, Sensors
from daemon.simulation.plant.station import Station, with_extra_loads
from daemon.simulation.plant.true_plant import Condition, Plant
from daemon.simulation.plant.whole_steps import first_report
from daemon.simulation.stress.faults import KINDS, Fault
from daemon.simulation.stress.host import Host, MakeController
from daemon.simulation.stress.scenario import RunSeries, Scenario
from daemon.simulation.stress.virtual_time import VirtualTime
from daemon.simulation.stress.wiring import LinkTrouble, Wiring
from ies_model.core.calendar import DAY_S, HOUR_S
from ies_model.devices.component import FieldKind, load_name
from ies_model.devices.device import Hold
from ies_model.site import Site

LOG_EVERY_S, FAST_LOG_EVERY_S = 30, 2  # the second for real-time balancing without a link
UNIT_LAGS_S = (5, 20, 40)  # how long a unit takes to follow a setpoint; storage follows at once
FLOW_NOISE, SOC_NOISE = 0.002, 0.0005
FORECAST_LEFT_S = 2 * HOUR_S  # of a feed that has stopped, as if it had stopped long before
DISTORTIONS = {
    "meter_frozen": Distortion.FROZEN,
    "meter_late": Distortion.LATE,
    "meter_reversed": Distortion.REVERSED,
    "meter_zero": Distortion.SCALED,
    "meter_scaled": Distortion.SCALED,
    "meter_slow": Distortion.SLOW,
    "meter_missing": Distortion.MISSING,
    "burner_cycles": Distortion.CYCLING,
}


def unprotected(site: Site) -> Site:
    """The plant as built, without the limits that only iesd is trusted to keep, so that a breach shows."""
    content = with_extra_loads(site).model_dump(by_alias=True)
    for name, device in content["devices"].items():
        device["holds"] = []
        storage = site.storages.get(name)
        if storage and site.supplies(storage.carrier) and "soc_min" in device:
            device |= {"soc_min": 0, "soc_max": 1}
    return Site.model_validate(content)


class World:
    """Call `tick` for each second of the run, and `close` at its end."""

    def __init__(
        self, scenario: Scenario, faults: list[Fault], folder: Path, make: MakeController = SiteController
    ) -> None:
        """`folder` takes the hosts' state. A test may `make` a controller that is broken on purpose."""
        self.scenario, self.faults, self._folder = scenario, faults, folder
        site = self.site = scenario.site
        self.now = scenario.start
        self.time, self.series = VirtualTime(self.now), RunSeries(scenario)
        numbers = random.Random(f"{scenario.seed} plant")
        built = unprotected(site)
        self.lags_s = {
            name: numbers.choice(UNIT_LAGS_S) for name, device in site.devices.items() if device.dispatchable
        }
        self.station = Station(
            Plant(built, self.now, guards_grid_limits=False),
            self.series.at,
            Sensors(built, numbers, FLOW_NOISE, SOC_NOISE),
            self.lags_s,
        )
        self.twin = Station(Plant(built, self.now, guards_grid_limits=False), self.series.at)
        self.wiring = Wiring(site, self.time, self.station)
        self.hosts = [Host(name, self._settings(name), self.wiring, make) for name in ("first", "second")]
        self.active: list[Fault] = []
        self._changes = {time for fault in faults for time in (fault.start, fault.end)}
        self._backups: dict[Fault, MemoryDatabase] = {}
        self._load_steps_kw: dict[Fault, float] = {}
        self._actuals_until = 0
        self.logged = self._start_logging()
        self._publish_series()
        self.station.advance(self.now + 1)
        self.twin.advance(self.now + 1)
        self._deliver_readings()
        self.hosts[0].start()

    def _settings(self, host: str, step_minutes: float | None = None) -> Settings:
        keys: dict[str, Any] = self.scenario.keys | {"state_dir": self._folder / host}
        if step_minutes:
            keys["horizon"] = keys["horizon"] | {"step_minutes": int(step_minutes)}
        return Settings.model_validate(keys)

    def _start_logging(self) -> set[Key]:
        """The plant's own logger writes what the site maps. If no link polls anything, it writes all."""
        site, station = self.site, self.station
        polled = set(site.polling_links)
        keys = [key for key in station.all_keys() if not polled or key in self.scenario.mapped]
        station.log(keys, LOG_EVERY_S)
        balancing = balanced_by_service(site)
        fast = {
            *balancing,
            *(name for storage in balancing.values() for name in site.supplies(storage.carrier)),
        }
        station.log([key for key in keys if key[0] in fast], FAST_LOG_EVERY_S)
        reported = polled | set(keys)
        self.wiring.database.write(
            [
                points
                for points in first_report(station.plant)
                if (points.tags["device"], *points.fields) in reported
            ]
        )
        return set(keys)

    def tick(self) -> None:
        """Let the service's jobs run for a second, and then the plant."""
        self.time.run_until(self.now + 1)
        now = self.now = self.now + 1
        if now in self._changes:
            self._change_faults()
        if now % self.site.horizon.step_s == self.series.times[0] % self.site.horizon.step_s:
            self._publish_series()
        self.station.receive(self.wiring.setpoints(now))
        self.station.advance(now + 1)
        self.twin.advance(now + 1)
        self._deliver_readings()

    def close(self) -> None:
        for host in self.hosts:
            host.kill()

    def _deliver_readings(self) -> None:
        """While the database is down, the plant's logger keeps them."""
        if self.station.unsent and not self.wiring.is_database_down:
            self.wiring.write_database("", list(self.station.unsent))
            self.station.unsent.clear()

    def _publish_series(self) -> None:
        """Write the measured values of the steps that have ended, and the forecasts as they now are."""
        if self.wiring.is_database_down:
            return
        site, series, database = self.site, self.series, self.wiring.database
        this_step = site.step_start(self.now)
        until = this_step + site.horizon.hours * HOUR_S + DAY_S / 2
        for name in site.all_series:
            database.write([series.points("actual", name, self._actuals_until, this_step)])
            if is_builtin(site, name):
                continue
            values, end = series.forecast[name], until
            for fault in self._active("feed_nonsense", name):
                values = np.where(series.times >= this_step, values * fault.size, values)
            for fault in self._active("feed_stops", name):
                end = fault.start + FORECAST_LEFT_S
                database.erase("forecast", {"series": name}, int(end), FOREVER)
            database.write(
                [series.points("forecast", name, this_step if self._actuals_until else 0, end, values)]
            )
        self._actuals_until = this_step

    # --- Faults

    def _active(self, kind: str, target: str | None = None) -> Iterator[Fault]:
        return (fault for fault in self.active if fault.kind == kind and target in (None, fault.target))

    def _size(self, kind: str, target: str | None = None, otherwise: float = 0) -> float:
        return next((fault.size for fault in self._active(kind, target)), otherwise)

    def has(self, kind: str, target: str | None = None) -> bool:
        return any(self._active(kind, target))

    def _change_faults(self) -> None:
        """What lasts follows from the active faults alone. What happens once is done at a start or an end."""
        before, self.active = (
            self.active,
            [fault for fault in self.faults if fault.start <= self.now < fault.end],
        )
        for fault in self.active:
            if fault not in before:
                self._begin(fault)
        self._set_plant()
        self._set_wiring()
        for fault in before:
            if fault not in self.active:
                self._end(fault)
        self._set_hosts()
        self._publish_series()

    def _begin(self, fault: Fault) -> None:
        first = self.hosts[0]
        if fault.kind == "database_restored":
            self._backups[fault] = self.wiring.database.backup()
        elif KINDS[fault.kind].group == "load":
            load_kw = self.station.plant.flows[load_name(fault.target)]["demand_kw"]
            load_kw -= self.station.extra_load_kw[fault.target]
            self._load_steps_kw[fault] = fault.size * load_kw
            if fault.kind == "overload":
                limit_kw = sum(self.limits_kw(name)[1] for name in self.site.supplies(fault.target))
                self._load_steps_kw[fault] = fault.size * min(limit_kw, 20 * load_kw) - load_kw
        elif fault.kind == "plc_resets":
            self.wiring.reset_registers(fault.target)
        elif fault.kind == "restart":
            first.kill()
        elif fault.kind in ("reload", "step_change"):
            first.reload(self._settings(first.name, self._size("step_change")))
        elif KINDS[fault.kind].group == "operator":
            span = {"from": fault.start, "until": fault.end + HOUR_S}  # it is released before that
            times = {
                key: datetime.fromtimestamp(time + first.runtime.offset_s, UTC) for key, time in span.items()
            }
            with editing_operator_overrides(first.settings) as overrides:
                override = Hold.model_validate({"on": fault.kind == "override_on", **times})
                overrides[fault.target or WHOLE_PLANT] = override

    def _end(self, fault: Fault) -> None:
        first = self.hosts[0]
        if fault.kind == "database_restored":
            self.wiring.database.restore(self._backups.pop(fault))
            self.wiring.note_new_setpoints()
            self._actuals_until = 0
        elif fault.kind == "step_change":
            first.reload(self._settings(first.name))
        elif KINDS[fault.kind].group == "operator":
            with editing_operator_overrides(first.settings) as overrides:
                del overrides[fault.target or WHOLE_PLANT]

    def _set_plant(self) -> None:
        for station in (self.station, self.twin):
            for name in self.site.devices:
                station.plant.conditions[name] = Condition(
                    is_tripped=self.has("trip", name) or self.has("outage", name),
                    is_manual=self.has("manual", name),
                    fails_to_start=self.has("failed_start", name),
                    ignores_commands=self.has("ignores_commands", name),
                    rating_share=self._size("derated", name, otherwise=1),
                    activation_kw=self._activation_kw(name),
                )
            for carrier in station.extra_load_kw:
                steps = (
                    fault for fault in self.active if fault in self._load_steps_kw and fault.target == carrier
                )
                station.extra_load_kw[carrier] = sum(self._load_steps_kw[fault] for fault in steps)
        sensor_faults = self.station.sensors.faults = {}
        for fault in self.active:
            if fault.kind == "soc_offset":
                sensor_faults[fault.target, "soc"] = SensorFault(Distortion.OFFSET, fault.size)
            elif fault.kind == "meter_field_missing":
                sensor_faults[fault.device, fault.target.rpartition(".")[2]] = SensorFault(Distortion.MISSING)
            elif fault.kind in DISTORTIONS:
                device = self.site.devices[fault.target]
                for field in device.metered_fields:
                    if device.kind_of(field) == FieldKind.FLOW:
                        sensor_faults[fault.target, field] = SensorFault(DISTORTIONS[fault.kind], fault.size)

    def _activation_kw(self, name: str) -> float:
        """A device's even part of the sold reserves that are activated. An island gets no activation."""
        share, total_kw = self._size("activation", name), 0.0
        if share and not self.has("outage") and not self.has("trip", name) and not self.has("manual", name):
            for reserve in self.site.reserves.values():
                if reserve.is_sold and name in reserve.holders:
                    asked_kw = self.station.plant.window.now(reserve.up_kw if share > 0 else reserve.down_kw)
                    total_kw += share * asked_kw / len(reserve.holders)
        return total_kw

    def _set_wiring(self) -> None:
        wiring = self.wiring
        wiring.is_database_down, wiring.database_delay_s = (
            self.has("database_down"),
            self._size("database_slow"),
        )
        wiring.inboxes.hanging = {fault.target for fault in self._active("address_hangs")}
        wiring.link_troubles = {
            name: LinkTrouble(
                self.has("link_down", name),
                self.has("link_hangs", name),
                self.has("link_loses_writes", name),
                self._size("link_delays_writes", name),
            )
            for name in (*self.site.links, "mqtt")
        }

    def _set_hosts(self) -> None:
        first, second = self.hosts
        first.set_clock(self._size("clock_step"))
        for host, runs in (
            (first, not self.has("kill") and not self.has("restart")),
            (second, self.has("second_service")),
        ):
            if runs and not host.controller:
                host.start()
            elif not runs:
                host.kill()

    def limits_kw(self, supply: str) -> tuple[float, float]:
        """The lowest and highest net import that the site file allows now."""
        connection, window = self.site.connections[supply], self.station.plant.window
        return -window.now(connection.export_max_kw), window.now(connection.import_max_kw)

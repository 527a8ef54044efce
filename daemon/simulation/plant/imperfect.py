"""Plays the plant in five-minute ticks with random lags, trips and bad readings, for a backtest."""

import random
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from daemon.database.base import Points
from daemon.simulation.faults import InjectedFaults, Spells, as_built
from daemon.simulation.plant.sensors import Distortion, Key, SensorFault, Sensors
from daemon.simulation.plant.true_plant import Plant, SeriesValues
from daemon.simulation.plant.whole_steps import metered_names
from ies_model.core.base import StepFields
from ies_model.core.calendar import HOUR_S
from ies_model.devices.component import FieldKind, Role
from ies_model.operation import Step
from ies_model.site import Site
from ies_model.state import DeviceState

TICK_S = 300  # the sensors' sampling interval
NO_DATA = (65535.0, 4294967.295, -999.0)
LATE_S = 40 * 60
Truth = Callable[[int], SeriesValues]  # the series at a time


class ImperfectRun:
    """Injects the faults into a plant as time passes, and delivers its readings with their delays."""

    def __init__(self, site: Site, faults: InjectedFaults, start: int) -> None:
        built, self._fuel_factors = as_built(site, faults)
        self.plant, self._faults = Plant(built, start), faults
        self._command_numbers = random.Random(f"{faults.seed} commands")
        self._sensor_numbers = random.Random(f"{faults.seed} sensors")
        self._sensors = Sensors(built, self._sensor_numbers, faults.flow_noise, faults.soc_noise)
        # A site cannot do without its only backup, so a real one has a spare.
        names = [
            name
            for name, device in site.devices.items()
            if (device.dispatchable or device.storage)
            and not any(device.role(carrier) == Role.BACKUP for carrier in site.carriers)
        ]
        self._trips = {name: Spells(f"{faults.seed} {name} trip", faults.trips, 8) for name in names}
        self._manual = {
            name: Spells(f"{faults.seed} {name} manual", faults.manual_spells, 6) for name in names
        }
        self._sensor_spells: dict[Key, tuple[Spells, Spells]] = {}
        self._logged_flags: dict[Key, float] = {}
        self._under_way: list[tuple[int, Key, int, float]] = []  # when it is due, its key, stamp and value
        self._ticks: list[tuple[int, Step]] = []  # of this step, with their seconds
        self._opening = self.plant.state
        self.misled_at: dict[str, int] = {}  # when a sensor of each device was last frozen or late

    def command(self, setpoints: Mapping[str, StepFields]) -> None:
        """Give each device its setpoint, after a random lag."""
        for name, setpoint in setpoints.items():
            as_burnt = dict(setpoint)
            if "fuel_kw" in as_burnt:
                as_burnt["fuel_kw"] *= self._fuel_factors.get(name, 1)
            lag_s = 60 * self._command_numbers.randint(0, self._faults.longest_lag_minutes)
            self.plant.command(name, as_burnt, lag_s)

    def run_until(self, end: int, truth: Truth) -> list[Points]:
        """Run to a time within this step. Return the readings that have reached the database by then."""
        now = self.plant.time
        cuts = {now, end, *range(now + -now % TICK_S, end, TICK_S)}
        cuts |= {time for time in self.plant.command_times if now < time < end}
        for start, stop in pairwise(sorted(cuts)):
            self._fail_some_starts()
            self._set_conditions(start)
            self._run_tick(start, stop, truth(start))
        return self._delivered(end)

    def finish_step(self) -> Step:
        """The step's mean flows and closing SoC. A unit is on if it is at the end, or has started."""
        seconds, ticks = zip(*self._ticks, strict=True)
        mean: Step = {}
        for name, last in ticks[-1].items():
            values = {field: [tick[name][field] for tick in ticks] for field in last}
            mean[name] = {field: float(np.average(values[field], weights=seconds)) for field in last}
            mean[name] |= {field: last[field] for field in ("soc", "on") if field in last}
            if "on" in last and not self._opening.devices.get(name, DeviceState()).on:
                mean[name]["on"] = max(values["on"])
        self._ticks, self._opening = [], self.plant.state
        return mean

    def _change_condition(self, name: str, **changes: bool) -> None:
        self.plant.conditions[name] = replace(self.plant.conditions[name], **changes)

    def _fail_some_starts(self) -> None:
        """A unit whose start has failed stays off until it is told to stop."""
        plant = self.plant
        for name, before in plant.take_commands().items():
            is_new_start = before.get("on") != 1 and not plant.device_state(name).on
            if name in plant.conditions and plant.setpoints[name].get("on") != 1:
                self._change_condition(name, fails_to_start=False)
            elif name in plant.conditions and is_new_start:
                fails = self._command_numbers.random() < self._faults.failed_starts
                self._change_condition(name, fails_to_start=fails)

    def _set_conditions(self, time: int) -> None:
        """A flag is logged when it changes, and from then on each hour."""
        for name, trips in self._trips.items():
            self._change_condition(
                name, is_tripped=trips.is_on(time), is_manual=self._manual[name].is_on(time)
            )
            for field, usual in (("in_service", 1), ("manual", 0)):
                key, value = (name, field), self.plant.value(name, field, time)
                is_due = time % HOUR_S == 0 and key in self._logged_flags
                if is_due or self._logged_flags.get(key, usual) != value:
                    self._logged_flags[key] = value
                    self._log(key, time, value)

    def _run_tick(self, start: int, end: int, series: SeriesValues) -> None:
        plant, before = self.plant, self.plant.state
        flows = plant.run(end, series)
        for name, fields in flows.items():
            if start % TICK_S == 0 and name in metered_names(plant.site):
                for field in plant.site.components[name].metered_fields:
                    self._log((name, field), start, fields[field])
            elif "on" in fields and fields["on"] != before.devices.get(name, DeviceState()).on:
                self._log((name, "on"), start, fields["on"])
            if "soc" in fields and end % TICK_S == 0:
                self._log((name, "soc"), end, fields["soc"])
        self._ticks.append((end - start, flows))

    def _log(self, key: Key, time: int, true_value: float) -> None:
        """Send a reading on its way. It may be frozen, late, or a code for no data."""
        faults, numbers, (name, field) = self._faults, self._sensor_numbers, key
        if key not in self._sensor_spells:
            seed = f"{faults.seed} {name}.{field}"
            frozen_spells = Spells(f"{seed} stuck", faults.stuck_sensors, 12)
            self._sensor_spells[key] = frozen_spells, Spells(seed, faults.late_sensors, 4)
        is_frozen, is_late = (spells.is_on(time) for spells in self._sensor_spells[key])
        is_frozen &= self.plant.site.components[name].kind_of(field) != FieldKind.FLAG
        self._sensors.faults = {key: SensorFault(Distortion.FROZEN)} if is_frozen else {}
        value = self._sensors.read(name, field, time, lambda *_: true_value)
        assert value is not None
        if is_frozen or is_late:
            self.misled_at[name] = time
        if numbers.random() < faults.no_data:
            value = numbers.choice(NO_DATA)
        delay_s = LATE_S if is_late else 0
        if not is_late and faults.longest_delivery_s:
            delay_s = numbers.randint(1, faults.longest_delivery_s)
        self._under_way.append((time + delay_s, key, time, value))

    def _delivered(self, now: int) -> list[Points]:
        arrived: dict[Key, dict[int, float]] = defaultdict(dict)
        for due, key, time, value in self._under_way:
            if due <= now:
                arrived[key][time] = value
        self._under_way = [reading for reading in self._under_way if reading[0] > now]
        site = self.plant.site.name
        return [
            Points(
                "telemetry", {"site": site, "device": name}, list(by_time), {field: list(by_time.values())}
            )
            for (name, field), by_time in arrived.items()
        ]

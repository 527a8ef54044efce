"""A simulated plant in continuous time, with its sensors and the logger that reports them."""

import random
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Collection, Mapping
from typing import Any

from daemon.database.base import Points
from daemon.simulation.plant.sensors import Key, Sensors
from daemon.simulation.plant.true_plant import Plant, SeriesValues
from daemon.simulation.plant.whole_steps import metered_names, telemetry
from ies_model.core.base import StepFields
from ies_model.core.calendar import MINUTE_S
from ies_model.devices.component import ACTIVATION, CONDITIONS, FieldKind
from ies_model.operation import Step
from ies_model.site import Site

EXTRA_LOAD = "extra_load."  # with a carrier, a series that is added to its load
MOST_UNSENT = 500_000  # points, while the database is down; then the oldest are lost
KEPT_FLOWS = 200  # changes of the flows, for meters that are late


def with_extra_loads(site: Site) -> Site:
    """The site with a further series in each load, through which load steps come."""
    content: dict[str, Any] = site.changed().model_dump(by_alias=True)
    for carrier, load in content["loads"].items():
        parts = load["demand_kw"] if isinstance(load["demand_kw"], list) else [load["demand_kw"]]
        load["demand_kw"] = [*parts, {"series": EXTRA_LOAD + carrier}]
    return Site.model_validate(content)


class Station:
    """Runs a plant second by second. Its flows are worked out anew each minute, and when anything changes.

    The plant's site must be one of `with_extra_loads`.
    """

    def __init__(
        self,
        plant: Plant,
        series_at: Callable[[int], SeriesValues],
        sensors: Sensors | None = None,
        lags_s: Mapping[str, int] | None = None,
    ) -> None:
        """`lags_s` says how long each device takes to follow a new setpoint."""
        self.plant, self._series_at, self._lags_s = plant, series_at, lags_s or {}
        self.time = plant.time
        self.sensors = sensors or Sensors(plant.site, random.Random(0))
        self.extra_load_kw = dict.fromkeys(plant.site.loads, 0.0)
        self.setpoints: Step = {}  # as last received
        self.unsent: deque[Points] = deque(maxlen=MOST_UNSENT)
        self._intervals_s: dict[Key, int] = {}
        self._logged_flags: dict[Key, float] = {}
        self._flags: list[Key] = []
        self._by_interval: dict[int, dict[str, list[str]]] = {}
        self._inputs: object = None  # what the present flows were worked out from
        self._past_times: deque[int] = deque(maxlen=KEPT_FLOWS)
        self._past_flows: deque[Step] = deque(maxlen=KEPT_FLOWS)

    def all_keys(self) -> list[Key]:
        """Every reading that the plant can give."""
        site = self.plant.site
        keys = []
        for name in metered_names(site):
            component = site.components[name]
            fields = [*component.metered_fields, *component.state_telemetry]
            fields += [ACTIVATION] if name in site.held_reserves.holders else []
            keys += [(name, field) for field in dict.fromkeys(fields)]
        return keys + [(name, field) for name in site.devices for field in CONDITIONS]

    def log(self, keys: Collection[Key], every_s: int) -> None:
        """Log these readings at this interval, or with 0 no longer. A flag is logged when it changes."""
        self._intervals_s |= dict.fromkeys(keys, every_s)
        self._flags, self._by_interval = [], {}
        for (name, field), interval_s in self._intervals_s.items():
            component = self.plant.site.components[name]
            if interval_s and component.kind_of(field) == FieldKind.FLAG:
                self._flags.append((name, field))
            if interval_s and field not in CONDITIONS:
                self._by_interval.setdefault(interval_s, {}).setdefault(name, []).append(field)

    def receive(self, setpoints: Mapping[str, StepFields]) -> None:
        """Take the setpoints that are now in force. A component that has none goes to local control."""
        site = self.plant.site
        for name, component in site.components.items():
            setpoint = setpoints.get(name)
            if setpoint is not None:
                # A battery that the service balances knows nothing of the exchange limits.
                is_plain = component.storage is not None and component.storage.regulation == "iesd"
                known = component.fields if is_plain else component.setpoint_fields
                setpoint = {field: value for field, value in setpoint.items() if field in known}
            if setpoint != self.setpoints.get(name):
                self.setpoints.pop(name, None)
                if setpoint is not None:
                    self.setpoints[name] = setpoint
                self.plant.command(name, setpoint, self._lags_s.get(name, 0), self.time)

    def advance(self, end: int) -> None:
        """Run up to `end` under the present setpoints and conditions, and log what falls due."""
        while self.time < end:
            now = self.time
            has_changed = self._renew_flows(now)
            stops = [now + interval_s - now % interval_s for interval_s in (MINUTE_S, *self._by_interval)]
            self.time = min(end, *stops, *(time for time in self.plant.command_times if time > now))
            self._log_due(now, self.time, has_changed)

    def _renew_flows(self, now: int) -> bool:
        plant = self.plant
        inputs = (now // MINUTE_S, *self.extra_load_kw.values(), *plant.conditions.values())
        if inputs == self._inputs and not any(time <= now for time in plant.command_times):
            return False
        self._inputs = inputs
        plant.settle(now)
        extra = {EXTRA_LOAD + carrier: kw for carrier, kw in self.extra_load_kw.items()}
        plant.begin(now + MINUTE_S - now % MINUTE_S, {**self._series_at(now), **extra})
        self._past_times.append(now)
        self._past_flows.append(plant.flows)
        return True

    def true_value(self, name: str, field: str, time: float) -> float:
        """The true value now, or a little while ago."""
        if self._past_times and time < self._past_times[-1]:
            flows = self._past_flows[max(bisect_right(self._past_times, time) - 1, 0)]
            if field in flows[name]:
                return flows[name][field]
        return self.plant.value(name, field, time)

    def reading(self, name: str, field: str, time: float) -> float | None:
        return self.sensors.read(name, field, time, self.true_value)

    def _log_due(self, start: int, end: int, has_changed: bool) -> None:
        """Flows are read at the start of their interval, and the SoC at its end."""
        for key in self._flags if has_changed else ():
            usual = {"in_service": 1, "manual": 0}.get(key[1])
            value = self.reading(*key, start)
            if value is not None and value != self._logged_flags.setdefault(
                key, value if usual is None else usual
            ):
                self._logged_flags[key] = value
                self.unsent.append(telemetry(self.plant.site, key[0], [start], {key[1]: value}))
        for interval_s, fields_by_name in self._by_interval.items():
            for name, fields in fields_by_name.items():
                if start % interval_s == 0:
                    self._log_fields(name, [field for field in fields if field != "soc"], start)
                if end % interval_s == 0 and "soc" in fields:
                    self._log_fields(name, ["soc"], end)

    def _log_fields(self, name: str, fields: list[str], time: int) -> None:
        readings = {
            field: value for field in fields if (value := self.reading(name, field, time)) is not None
        }
        if readings:
            self.unsent.append(telemetry(self.plant.site, name, [time], readings))

"""A simulated plant in real time: it reads its setpoints from the store and reports each minute."""

from collections import deque
from collections.abc import Iterator

import structlog

from daemon.control.balancing import balanced_by_service
from daemon.database.base import Database, DatabaseError, Points, Query
from daemon.settings import Settings
from daemon.simulation.generated import ForecastService, true_values
from daemon.simulation.history import mark
from daemon.simulation.plant import SimulatedPlant, initial_value, with_local_control
from ies_model.core.calendar import DAY_S, MINUTE_S, iso
from ies_model.devices.component import load_name
from ies_model.operation import Step, rule_based_step, run_plant, state_after
from ies_model.state import State

log = structlog.get_logger(__name__)
# A minute is played when half of it has passed, so that a step's first finds the new setpoints.
DELAY_S = 30
MOST_UNSENT = 50_000  # while the store is down; then the oldest readings are lost


class LivePlant:
    """Plays each minute as it passes, under the setpoints in the database or else under local control."""

    def __init__(self, settings: Settings, store: Database, start: int, state: State) -> None:
        self._settings, self._store = settings, store
        self._minute = start  # the next one to play
        self._plant = SimulatedPlant(settings, state)  # its state is that at the start of the step
        self._names = [*settings.devices, *map(load_name, settings.loads)]
        self._forecasts = ForecastService(settings, settings.step_start(start))
        self._setpoints: Step = {}
        self._is_resting = False
        self._fed = {feed.series for feed in settings.feeds.values()}  # which it leaves to the feeds
        first = list(self._plant.first_report(start))
        self._levels = {
            points.tags["device"]: float(points.fields["soc"][0])
            for points in first
            if "soc" in points.fields
        }
        # A plant that is new must say that its units are off; any other has said how they stand.
        self._unsent = deque([] if state.devices else first, MOST_UNSENT)

    def advance(self, now: int) -> bool:
        """Plays the minutes that are due. Returns whether the store has all that there is to report."""
        self._play_until(now)
        self._unsent += [
            points for points in self._forecasts.news(now) if points.tags["series"] not in self._fed
        ]
        self._unsent += [self._telemetry(name, [now], {"soc": soc}) for name, soc in self._levels.items()]
        try:
            self._store.write([mark(self._settings, self._minute), *self._unsent])
        except DatabaseError as error:
            log.warning("readings wait for the store", reason=str(error))
            return False
        self._unsent.clear()
        return True

    def _play_until(self, now: int) -> None:
        self._minute = max(self._minute, self._settings.step_start(now - DAY_S))  # the clock may have jumped
        while self._minute + DELAY_S <= now:
            step_end = self._settings.step_start(self._minute) + self._settings.horizon.step_s
            self._play(range(self._minute, min(step_end, now - DELAY_S + 1), MINUTE_S))

    def _play(self, minutes: range) -> None:
        """Minutes of one step, under the same setpoints."""
        settings, start = self._settings, self._settings.step_start(minutes[0])
        truth = true_values(settings, start)
        window = self._plant.window(start, truth)
        setpoints = self._valid_setpoints(minutes[0])
        step = (
            run_plant(settings, with_local_control(setpoints, window), window)
            if setpoints
            else rule_based_step(settings, window)
        )
        self._unsent += self._readings(start, minutes, step, truth)
        # Setpoints can change within a step, so a level moves by these minutes' share of the step's change.
        share = len(minutes) * MINUTE_S / settings.horizon.step_s
        for name, soc in self._levels.items():
            opening = window.of(name).device_state.soc
            if opening is None:
                opening = initial_value(settings.devices[name], "soc")
            self._levels[name] = min(max(soc + share * (step[name]["soc"] - opening), 0), 1)
        self._minute = minutes[-1] + MINUTE_S
        if self._minute == start + settings.horizon.step_s:
            reached = {
                name: fields | {"soc": self._levels[name]} for name, fields in step.items() if "soc" in fields
            }
            self._plant.state = state_after(settings, step | reached, window)

    def _valid_setpoints(self, minute: int) -> Step:
        """None at all unless every device has one, since half a plan does not balance."""
        try:
            self._setpoints = self._read_setpoints(minute)
        except DatabaseError as error:
            log.warning("keeping the last setpoints while they are valid", reason=str(error))
        valid = all(self._setpoints.get(name, {}).get("valid_until", 0) > minute for name in self._names)
        if valid == self._is_resting:
            log.info("following setpoints" if valid else "no valid setpoints; resting", since=iso(minute))
        self._is_resting = not valid
        return self._setpoints if valid else {}

    def _read_setpoints(self, minute: int) -> Step:
        site, start = self._settings, self._settings.step_start(minute)
        # A store that the service steers is one that knows nothing of edges.
        fields = {name: site.components[name].setpoint_fields for name in self._names}
        fields |= {name: store.device.fields for name, store in balanced_by_service(site).items()}
        keys = [(name, key) for name, field_names in fields.items() for key in (*field_names, "valid_until")]
        queries = [
            Query("setpoint", key, {"site": site.name, "device": name}, start, minute + 1, "last")
            for name, key in keys
        ]
        setpoints: Step = {}
        for (name, key), series in zip(keys, self._store.read(queries), strict=True):
            if series:
                setpoints.setdefault(name, {})[key] = float(series[0][-1][1])
        return setpoints

    def _readings(self, start: int, minutes: range, step: Step, truth: dict[str, float]) -> Iterator[Points]:
        for name in self._names:
            fields = self._settings.components[name].metered_fields
            yield self._telemetry(name, list(minutes), {field: step[name][field] for field in fields})
        for name in truth.keys() - self._fed:
            tags = {"site": self._settings.name, "series": name}
            yield Points.one("actual", tags, start, {"value": truth[name]})

    def _telemetry(self, device: str, times: list[int], fields: dict[str, float]) -> Points:
        repeated = {field: [value] * len(times) for field, value in fields.items()}
        return Points("telemetry", {"site": self._settings.name, "device": device}, times, repeated)

"""A supply's meter, as real-time control reads it."""

from collections import deque
from collections.abc import Collection
from itertools import pairwise
from statistics import median
from typing import NamedTuple

import numpy as np

from daemon.database.base import Database
from daemon.inputs import sources
from daemon.inputs.activation import LOST_AFTER_S, ActivationReports
from daemon.inputs.observation import LAST_ACTIVATION_S, Observation, as_flow
from daemon.inputs.validity import telemetry_values
from daemon.settings import Settings
from ies_model.core.calendar import HOUR_S
from ies_model.devices.component import ACTIVATION
from ies_model.events import Event

KEPT_READINGS = 120
LOOK_BACK_S = 70  # enough for a few readings of a slow logger
PAIRED_S = 30  # an export reading this near an import reading belongs to it


class MeterReading(NamedTuple):
    """The net import at one time."""

    time: int
    net_kw: float
    has_export: bool  # else it is the import alone, and zero means "zero or less"


def read_flows(settings: Settings, database: Database, keys: list[tuple[str, str]], now: int) -> Observation:
    """The last minute's valid readings of these fields. Of an activation, all and the one before them."""
    requests = {}
    for key in keys:
        source = sources.telemetry_source(settings, *key)
        before_s = HOUR_S if source.counter or source.on_change else 0
        if key[1] == ACTIVATION:
            before_s = sources.ANY_AGE if source.on_change else LAST_ACTIVATION_S
        requests[key] = sources.Request(source, now - LOOK_BACK_S, now + 1, before_s=before_s)
    readings = {}
    for (name, field), read in sources.read(database, requests).items():
        times, values, _ = readings[name, field] = as_flow(requests[name, field], read)
        if field == ACTIVATION:
            continue
        values = telemetry_values(settings.components[name], field, values)
        is_valid = np.isfinite(values)
        times, values = times[is_valid], values[is_valid]
        if len(times) and requests[name, field].source.on_change:
            times[-1] = now
        readings[name, field] = sources.Readings(times, values)
    return Observation(now, readings)


class ExchangeMeter:
    """The recent readings of one supply's net import, as it would be with no reserve activated."""

    def __init__(self, settings: Settings, name: str, reserve_holders: Collection[str]) -> None:
        self.name = name
        self._activations = [ActivationReports(settings, holder) for holder in reserve_holders]
        links = {
            (device, field): link
            for (device, field), link in settings.polling_links.items()
            if field not in settings.telemetry.get(device, {})
        }
        # Each poll of the meter must bring these devices' activations along.
        self._polled_along = {
            holder
            for holder in reserve_holders
            if (link := links.get((holder, ACTIVATION))) and link == links.get((name, "import_kw"))
        }
        self.keys = [(name, "import_kw"), (name, "export_kw")]
        self.keys += [(holder, ACTIVATION) for holder in reserve_holders]
        self.readings: deque[MeterReading] = deque(maxlen=KEPT_READINGS)
        self.changed_at = 0  # the time of the last reading that differed from the one before
        self.activated_kw = 0.0  # at the last reading, as far as it is known
        self._unknown_since: dict[ActivationReports, int] = {}
        self._last_shown_kw: float | None = None

    def update(self, observation: Observation) -> list[MeterReading]:
        """Take in what is new, and return it."""
        times, imports_kw, _ = observation.of(self.name, "import_kw")
        export_times, exports_kw, _ = observation.of(self.name, "export_kw")
        new = []
        for index in range(
            times.searchsorted(self.readings[-1].time, "right") if self.readings else 0, len(times)
        ):
            time, paired = int(times[index]), export_times.searchsorted(times[index], "right") - 1
            left_out = {
                name for name in self._polled_along if time not in observation.of(name, ACTIVATION).times
            }
            if left_out and time == times[-1] and not self._unknown_since:
                break  # the poll may be half recorded, so the next one decides
            has_export = bool(paired >= 0 and time - export_times[paired] <= PAIRED_S)
            net_kw = float(imports_kw[index] - (exports_kw[paired] if has_export else 0))
            if net_kw != self._last_shown_kw:
                self.changed_at, self._last_shown_kw = time, net_kw
            self._read_activations(observation, time, left_out)
            new.append(MeterReading(time, net_kw + self.activated_kw, has_export))
            self.readings.append(new[-1])
        return new

    def _read_activations(self, observation: Observation, time: int, left_out: set[str]) -> None:
        self.activated_kw = 0.0
        for reports in self._activations:
            activation_kw = float(reports.at(observation, np.array([time]))[0])
            if np.isnan(activation_kw) or reports.name in left_out:
                self._unknown_since.setdefault(reports, time)
            else:
                self._unknown_since.pop(reports, None)
                self.activated_kw += activation_kw

    @property
    def may_hide_activation(self) -> bool:
        """Whether the last reading may include an activation that was not reported."""
        return bool(self._unknown_since)

    def events(self, now: float) -> list[Event]:
        unknown = self._unknown_since.items()
        return [reports.lost_event for reports, since in unknown if now - since >= LOST_AFTER_S]

    def since(self, time: float) -> list[MeterReading]:
        return [reading for reading in self.readings if reading.time >= time]

    @property
    def noise_kw(self) -> float:
        """How much a reading usually differs from the one before."""
        changes_kw = [abs(later.net_kw - earlier.net_kw) for earlier, later in pairwise(self.readings)]
        return median(changes_kw) if len(changes_kw) > 4 else 0.0

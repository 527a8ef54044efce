"""Reads the plant's telemetry, each reading with its own time. Judging it is the estimator's job."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from daemon.database.base import FOREVER, Database
from daemon.inputs import sources
from daemon.inputs.averaging import counter_held
from daemon.inputs.sources import ANY_AGE, NOTHING, Readings, Request
from daemon.settings import Settings
from ies_model.core.calendar import DAY_S, HOUR_S
from ies_model.devices.component import ACTIVATION, CONDITIONS, load_name

Key = tuple[str, str]  # a component and its field
RECENT_S = 2 * HOUR_S  # covers the last step and the lag before it
LATE_S = 300  # a monitoring pass reads this much again, for readings that were on their way
AHEAD_S = 120  # clocks may differ by this much; beyond it, a setpoint expires before the next one comes
LAST_GOOD_STATUS_S = 7 * DAY_S  # how far behind a run of bad values a good one is looked for
LAST_ACTIVATION_S = 7 * DAY_S  # a device that has reported its activation within this time is expected to


@dataclass(frozen=True)
class Observation:
    """The plant's recent telemetry as of one moment. Nothing in `readings` is stamped after `now`."""

    now: int
    readings: Mapping[Key, Readings] = field(default_factory=dict)
    ahead: Mapping[Key, int] = field(default_factory=dict)  # the newest stamp, where it lies in the future
    clocked: Collection[Key] = ()  # those that were searched for such stamps

    @property
    def is_clock_behind(self) -> bool:
        """Whether this host's clock is behind that of every logger which has reported lately."""
        recent = [
            key for key in self.clocked if len(times := self.of(*key).times) and times[-1] > self.now - LATE_S
        ]
        return bool(self.ahead) and all(key in self.ahead for key in recent)

    def of(self, name: str, field: str) -> Readings:
        return self.readings.get((name, field), NOTHING)


def observe(settings: Settings, database: Database, now: int, *, look_ahead: bool = False) -> Observation:
    """Read the recent telemetry of the whole site, usually in one request to the database.

    `look_ahead` also finds loggers whose clocks run ahead. That makes sense only if `now` is the real time.
    """
    requests = {key: _request(settings, *key, now) for key in _watched(settings)}
    future = {
        (name, key): Request(request.source, now + AHEAD_S, FOREVER, "last")
        for (name, key), request in requests.items()
        if look_ahead and key in settings.components[name].state_telemetry
    }
    answers = list(sources.read(database, dict(enumerate([*requests.values(), *future.values()]))).values())
    recent = dict(zip(requests, answers[: len(requests)], strict=True))
    ahead = dict(zip(future, answers[len(requests) :], strict=True))
    # A flag with only bad values keeps its last good one, so that a trip outlasts them.
    further_back = {
        key: requests[key]._replace(start=now - LAST_GOOD_STATUS_S)
        for key, readings in recent.items()
        if settings.is_flag(*key) and len(readings.times) and not np.isin(readings.values, (0, 1)).any()
    }
    if further_back:
        recent |= sources.read(database, further_back)
    return Observation(
        now,
        {key: as_flow(requests[key], readings) for key, readings in recent.items()},
        {key: int(readings.times[-1]) for key, readings in ahead.items() if len(readings.times)},
        tuple(future),
    )


def observe_since(settings: Settings, database: Database, earlier: Observation, now: int) -> Observation:
    """Update an observation with only what is new, which is cheap enough to do every few seconds."""
    requests = {}
    for key in _watched(settings):
        request = Request(sources.telemetry_source(settings, *key), earlier.now - LATE_S, now + 1)
        # A counter needs the reading before; a flag may be stamped long before it is delivered.
        needs_more = request.source.counter or settings.is_flag(*key)
        requests[key] = request._replace(before_s=RECENT_S) if needs_more else request
    readings = dict(earlier.readings)
    for key, read in sources.read(database, requests).items():
        old, new = earlier.of(*key), as_flow(requests[key], read)
        if len(new.times) and not old.refusal:
            kept = old.times < new.times[0]
            readings[key] = Readings(
                np.append(old.times[kept], new.times), np.append(old.values[kept], new.values)
            )
    return Observation(now, readings, earlier.ahead, earlier.clocked)


def _watched(settings: Settings) -> Iterator[Key]:
    """What is observed: each device's telemetry, and each load."""
    for name, device in settings.devices.items():
        yield from ((name, key) for key in (*device.state_telemetry, *device.metered_fields, *CONDITIONS))
        if name in settings.held_reserves.holders:
            yield name, ACTIVATION
    yield from ((load_name(carrier), "demand_kw") for carrier in settings.loads)


def _request(settings: Settings, name: str, key: str, now: int) -> Request:
    """The request for a field's recent readings. For a flag, it includes the last one before them."""
    source = sources.telemetry_source(settings, name, key)
    start = now - max(RECENT_S, int(60 * settings.inputs.telemetry_max_age_minutes))
    if key == "on":  # far enough back to tell whether a minimum time has run
        start = min(start, settings.step_start(now) - int(settings.components[name].memory_hours * HOUR_S))
    if settings.is_flag(name, key) or source.on_change:
        return Request(source, start, now + 1, before_s=ANY_AGE)
    return Request(source, start, now + 1, before_s=LAST_ACTIVATION_S if key == ACTIVATION else 0)


def as_flow(request: Request, readings: Readings) -> Readings:
    """An energy counter's readings as the mean power up to each. Other readings stay as they are."""
    if not request.source.counter or readings.refusal:
        return readings
    held = counter_held(readings.times, readings.values)
    return Readings(held.ends, held.values)

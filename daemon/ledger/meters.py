"""Reads the meters and series of steps that have ended."""

import math
from collections.abc import Collection, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from daemon.inputs import sources
from daemon.inputs.averaging import (
    SLOWEST_BEAT_S,
    Held,
    changes_held,
    counter_held,
    meter_means,
    missed_beats,
    on_boundaries,
)
from daemon.inputs.forecasts import KINDS, WHOLE
from daemon.inputs.plausibility import ambiguity, refusals, series_values, telemetry_values
from daemon.inputs.sources import ANY_AGE, Readings, Request
from daemon.ledger.entry import Evidence, telemetry_key
from daemon.settings import Settings, Source
from daemon.stores.base import Store
from ies_model.core.base import Array
from ies_model.core.calendar import DAY_S, HOUR_S

# The reading that closes a step often comes just after the cycle. The next cycle reads the step again.
NEARLY_WHOLE = 0.9
RHYTHM_S = 6 * HOUR_S  # of readings on either side, which show a meter's beat
MOST_SPANS = 4  # queries for one meter; beyond that, the time between the nearest is read too


class Meter(NamedTuple):
    source: Source
    owner: str  # a component, or a series
    field: str | None  # None for a series


class Column(NamedTuple):
    """One reading, for each step."""

    means: Array
    whole: Array
    settled: Array  # no more data is expected


class Meters:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.all = {
            f"{kind}.{name}": Meter(sources.series_source(settings, name, kind), name, None)
            for kind in KINDS
            for name in settings.series
        }
        for name, component in settings.components.items():
            for field in component.metered_fields:
                self.all[telemetry_key(name, field)] = Meter(
                    sources.telemetry_source(settings, name, field), name, field
                )

    def read(
        self,
        store: Store,
        steps: Mapping[int, Evidence],
        wanted: Mapping[int, Collection[str]],
        now: int,
        warn_from: int,
        warnings: list[str],
    ) -> dict[int, Evidence]:
        """The steps, by their start, with what the store now holds of the readings wanted for each."""
        spans = {
            (key, index): span
            for key in self.all
            for index, span in enumerate(_spans([steps[at] for at in sorted(wanted) if key in wanted[at]]))
        }
        requests = {
            (key, index): self._request(self.all[key], span[0].start, span[-1].end, now)
            for (key, index), span in spans.items()
        }
        found: dict[int, tuple[dict[str, float], set[str], set[str]]] = {
            at: ({}, set(), set()) for at in steps
        }
        for (key, index), readings in self._answers(store, requests).items():
            warnings += ambiguity(key, readings)
            if not len(readings.times):
                continue
            edges = sorted({time for step in spans[key, index] for time in (step.start, step.end)})
            for name, column in self._columns(key, readings, np.array(edges), warn_from, warnings).items():
                by_start = dict(zip(edges, zip(*(own.tolist() for own in column), strict=True), strict=False))
                for step in spans[key, index]:
                    (mean, whole, settled), (means, partial, unsettled) = (
                        by_start[step.start],
                        found[step.start],
                    )
                    if math.isfinite(mean):
                        means[name] = mean
                        if not (whole and settled):
                            (unsettled if whole else partial).add(name)
        return {at: step.updated(*found[at]) for at, step in steps.items()}

    def _answers(
        self, store: Store, requests: dict[tuple[str, int], Request]
    ) -> dict[tuple[str, int], Readings]:
        """Only the total before them tells whether a counter's leading zeros are true, so look further."""
        answers = sources.read(store, requests)
        back_s = self._settings.inputs.late_meter_days * DAY_S
        longer = {
            key: request._replace(start=request.start - back_s)
            for key, request in requests.items()
            if request.source.counter and request.start is not None
            if answers[key].values.any() and answers[key].values[0] == 0
        }
        return answers | sources.read(store, longer) if longer else answers

    def _request(self, meter: Meter, start: int, end: int, now: int) -> Request:
        """Each but a status looks past the end too, which shows how long the last reading held."""
        source = meter.source
        if source.counter:
            return Request(source, start - HOUR_S, end, before_s=62 * DAY_S, until=now + 1)
        if source.on_change or meter.field == "on":
            return Request(source, start, end, before_s=ANY_AGE)
        if meter.field:
            return Request(source, start - RHYTHM_S, min(end + RHYTHM_S, now + 1))
        # Earlier values show how long each one holds; a daily price needs a few days for that.
        return Request(source, start - 3 * DAY_S, end, until=min(end + DAY_S, now + 1))

    def _columns(
        self, key: str, readings: Readings, edges: Array, warn_from: int, warnings: list[str]
    ) -> dict[str, Column]:
        """An on/off status also gives starts and stops."""
        (source, owner, field), times, raw = self.all[key], readings.times, readings.values
        if field is None:
            read, held = series_values(self._settings, owner, source, readings, edges[-1])
            if key.startswith("actual."):
                warnings += refusals(key, held.starts, read.values, held.values, warn_from)
            means, covered = held.means(edges)
            return {key: Column(means, covered >= NEARLY_WHOLE, covered >= WHOLE)}
        if source.counter:
            held = counter_held(times, raw)
            times, raw = held.starts, held.values
        values = telemetry_values(self._settings.components[owner], field, raw)
        warnings += refusals(key, times, raw, values, warn_from)
        if source.counter:
            return {key: _counted(held._replace(values=values), readings, edges)}
        times, values = times[np.isfinite(values)], values[np.isfinite(values)]
        if not source.on_change and field != "on":
            times = on_boundaries(times, edges[-1], self._settings.horizon.step_s)
            return {key: Column(*meter_means(times, values, edges), ~missed_beats(times, edges))}
        means, covered = changes_held(times, values, edges[-1]).means(edges)
        whole = covered >= (NEARLY_WHOLE if field != "on" else 1e-9)
        columns = {key: Column(means, whole, whole)}
        if field == "on":
            for quantity, sign in (("starts", 1), ("stops", -1)):
                counts = np.diff(np.searchsorted(times[1:][np.diff(values) == sign], edges))
                columns[telemetry_key(owner, quantity)] = Column(
                    np.where(whole, counts, np.nan), whole, whole
                )
        return columns


def _counted(power: Held, totals: Readings, edges: Array) -> Column:
    # Across a long silence the energy is right, but when it flowed is a guess.
    timely = power._replace(
        values=np.where(power.ends - power.starts <= SLOWEST_BEAT_S, power.values, np.nan)
    )
    covered = timely.means(edges)[1]
    # A counter that has fallen to zero and stays there may yet show its old total again.
    counting = totals.times[totals.values > 0]
    is_stuck = len(counting) > 0 and totals.values[-1] == 0
    trusted = edges[1:] <= (counting[-1] if is_stuck else np.inf)
    return Column(power.means(edges)[0], covered >= NEARLY_WHOLE, trusted & (covered >= WHOLE))


def _spans(steps: list[Evidence]) -> list[list[Evidence]]:
    """The steps, split where most time lies between them."""
    apart = sorted((later.start - earlier.end, at) for at, (earlier, later) in enumerate(pairwise(steps), 1))
    splits = sorted(at for between_s, at in apart[1 - MOST_SPANS :] if between_s)
    return [steps[first:past] for first, past in pairwise([0, *splits, len(steps)]) if past]

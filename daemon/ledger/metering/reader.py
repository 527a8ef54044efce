"""Reads the meters and series of steps that have ended, in one request to the database."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from daemon.database.base import Database
from daemon.inputs import sources
from daemon.inputs.forecasts import KINDS
from daemon.inputs.meter_means import missed_samples
from daemon.inputs.sources import NOTHING, Readings, Request
from daemon.inputs.validity import ambiguity
from daemon.ledger.booking.chain import StepInputs
from daemon.ledger.booking.terms import KnownTerms, Terms
from daemon.ledger.metering.lost_counter_totals import BookedBetween, with_lost_totals
from daemon.ledger.metering.meter import DeviceMeter, Meter, SeriesMeter, ValidationContext, is_irregular
from daemon.ledger.records.device_identity import new_names
from daemon.ledger.records.evidence import Evidence, StepReading
from daemon.ledger.records.loss import Loss
from ies_model.core.base import Array
from ies_model.core.calendar import DAY_S
from ies_model.events import Event

MOST_SPANS = 4  # queries for one meter; beyond that, the time between the nearest is read too


class StepQuery(NamedTuple):
    """A step whose readings are wanted."""

    step: StepInputs
    keys: Collection[str] | None = None  # the readings to look for; None for all


@dataclass
class MeterLookup:
    """One meter over some steps: the request for its samples, and the answer."""

    meter: Meter
    steps: list[Evidence]
    request: Request
    readings: Readings = NOTHING

    @property
    def edges(self) -> Array:
        return np.array(sorted({time for step in self.steps for time in (step.start, step.end)}))

    def step_readings(self, context: ValidationContext) -> Iterator[tuple[int, str, StepReading]]:
        """Each step's readings, with the step's start and the reading's key."""
        context.warnings.extend(ambiguity(self.meter.key, self.readings))
        if not len(self.readings.times):
            return
        edges = self.edges
        first_time = int(self.readings.times[0])
        index_of = {start: index for index, start in enumerate(edges.tolist())}
        holes = missed_samples(self.readings.times, edges) & (not self.meter.source.on_change)
        for key, intervals in self.meter.means_by_key(self.readings, edges, context).items():
            means, whole, settled = (array.tolist() for array in intervals)
            for step in self.steps:
                index = index_of[step.start]
                reading = StepReading(
                    means[index],
                    is_whole=whole[index],
                    is_settled=settled[index],
                    reaches_back=first_time <= step.start,
                    has_hole=bool(holes[index]),
                )
                yield step.start, key, reading


class MeterReader:
    """Updates the evidence of steps with the readings that the database holds now.

    A step's meters are read where its own terms map them, and else where the site file does now. In a
    rebooking it is the other way round, as after a mapping has been put right.
    """

    def __init__(self, known_terms: KnownTerms, booked: BookedBetween, *, is_rebooking: bool = False) -> None:
        self._known_terms = known_terms
        self._booked = booked
        self._is_rebooking = is_rebooking
        self.losses: list[Loss] = []
        self._meters: dict[Terms, dict[str, list[Meter]]] = {}

    def of(self, terms: Terms) -> dict[str, list[Meter]]:
        """The meters from which each reading under these terms may come, by key and the best first."""
        if terms not in self._meters:
            present = self._known_terms.present
            others = [present, terms] if self._is_rebooking else [terms, present]
            self._meters[terms] = defaultdict(list)
            for other in others:
                for meter in _meters_as_mapped(terms, other):
                    self._add(terms, meter)
            # A plant may have written under a device's earlier name, in steps that no cycle saw.
            for other in self._known_terms:
                for meter in _meters_as_mapped(terms, other, only_renamed=True):
                    self._add(terms, meter)
        return self._meters[terms]

    def _add(self, terms: Terms, meter: Meter) -> None:
        places = self._meters[terms][meter.key]
        if all(place.source != meter.source for place in places):
            places.append(meter)

    def read(
        self,
        database: Database,
        queries: Sequence[StepQuery],
        now: int,
        warn_from: int,
        warnings: list[Event],
    ) -> list[StepInputs]:
        """Each query's step, with its evidence updated. Only readings from `warn_from` on raise warnings."""
        lookups = list(self._lookups(queries, now))
        _fetch(database, lookups)
        _fetch(database, self._widened(lookups, now))
        for lookup, loss in product(lookups, self.losses):
            if lookup.meter.source.counter:
                lookup.readings = with_lost_totals(
                    database, lookup.meter, lookup.readings, loss, self._booked
                )
        context = ValidationContext(now, _limiting_series_values(lookups), warn_from, warnings)
        found: dict[int, dict[str, StepReading]] = defaultdict(dict)
        for lookup in lookups:
            for start, key, reading in lookup.step_readings(context):
                if key not in found[start] or _rank(reading) > _rank(found[start][key]):
                    found[start][key] = reading
        return [self._updated(step, found[step.evidence.start]) for step, _ in queries]

    def _updated(self, step: StepInputs, found: dict[str, StepReading]) -> StepInputs:
        was_lost = any(loss.start <= step.evidence.start < loss.end for loss in self.losses)
        evidence = step.evidence.updated(found, is_rebooking=self._is_rebooking, was_lost=was_lost)
        return StepInputs(evidence, step.terms)

    def _lookups(self, queries: Sequence[StepQuery], now: int) -> Iterator[MeterLookup]:
        """Groups the queries by meter, into a few spans of steps for each."""
        wanted: dict[tuple[Terms, str], list[Evidence]] = defaultdict(list)
        for (evidence, terms), keys in sorted(queries, key=lambda query: query.step.evidence.start):
            wanted_keys = self.of(terms).keys() if keys is None else self._with_limits(terms, keys)
            for key in wanted_keys:
                wanted[terms, key].append(evidence)
        for (terms, key), steps in wanted.items():
            for meter in self.of(terms)[key]:
                for span in _split_into_spans(steps):
                    yield MeterLookup(meter, span, meter.request(span[0].start, span[-1].end, now))

    def _with_limits(self, terms: Terms, keys: Collection[str]) -> set[str]:
        """The keys of these meters, and of the series that limit them, which their validation needs."""
        meters = [places[0] for key in keys if (places := self.of(terms).get(key))]
        series = [
            name for meter in meters if isinstance(meter, DeviceMeter) for name in meter.limiting_series
        ]
        return {meter.key for meter in meters} | {f"{kind}.{name}" for name in series for kind in KINDS}

    def _widened(self, lookups: list[MeterLookup], now: int) -> list[MeterLookup]:
        """Widens the requests of counters that may be in a glitch, and returns those lookups.

        Only the totals on both sides of a glitch tell which readings in it are valid.
        """
        wide_s = self._known_terms.present.site.inputs.late_meter_days * DAY_S
        widened = []
        for lookup in lookups:
            if lookup.meter.source.counter and len(lookup.readings.times):
                first, key = lookup.steps[0], lookup.meter.key
                stands_still = np.ptp(lookup.readings.values) == 0
                was_suspect = bool(first.readings or first.issued) and first.whole(key) is None
                if is_irregular(lookup.readings) or (stands_still and was_suspect):
                    lookup.request = lookup.meter.request(
                        first.start - wide_s, lookup.steps[-1].end + wide_s, now
                    )
                    widened.append(lookup)
        return widened


def _meters_as_mapped(terms: Terms, other: Terms, only_renamed: bool = False) -> Iterator[Meter]:
    """The meters of `terms`, with the sources in the database that `other` maps them to."""
    site = terms.site
    for name in site.series:
        if name in other.site.series and not only_renamed:
            for kind in KINDS:
                yield SeriesMeter(other.site, sources.series_source(other.site, name, kind), kind, name)
    renamed = new_names(terms.pricing.identities, other.pricing.identities)
    for name, component in site.components.items():
        if name in renamed or (name in other.site.components and not only_renamed):
            for field in component.metered_fields:
                source = sources.telemetry_source(other.site, renamed.get(name, name), field)
                yield DeviceMeter(site, source, name, field)


def _fetch(database: Database, lookups: list[MeterLookup]) -> None:
    """Fills in the readings of all lookups, with one request."""
    if lookups:
        answers = sources.read(database, {index: lookup.request for index, lookup in enumerate(lookups)})
        for index, readings in answers.items():
            lookups[index].readings = readings


def _limiting_series_values(lookups: list[MeterLookup]) -> dict[str, Array]:
    """The valid values of the series that limit a meter."""
    device_meters = [lookup.meter for lookup in lookups if isinstance(lookup.meter, DeviceMeter)]
    limiting = {name for meter in device_meters for name in meter.limiting_series}
    series: dict[str, Array] = {}
    for lookup in lookups:
        meter = lookup.meter
        if isinstance(meter, SeriesMeter) and meter.name in limiting and len(lookup.readings.times):
            values = meter.valid_values(lookup.readings)
            series[meter.name] = np.append(series.get(meter.name, []), values)
    return series


def _rank(reading: StepReading) -> tuple[bool, bool]:
    """Orders the readings of one key from several sources: a whole one, then a partial one, then none."""
    return reading.is_whole, math.isfinite(reading.mean)


def _split_into_spans(steps: list[Evidence]) -> list[list[Evidence]]:
    """Splits the steps into at most `MOST_SPANS` runs, at the longest times between them."""
    gaps = sorted(
        (later.start - earlier.end, index) for index, (earlier, later) in enumerate(pairwise(steps), 1)
    )
    splits = sorted(index for between_s, index in gaps[1 - MOST_SPANS :] if between_s)
    return [steps[first:past] for first, past in pairwise([0, *splits, len(steps)]) if past]

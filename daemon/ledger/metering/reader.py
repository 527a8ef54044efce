"""Reads the meters and series of steps that have ended, in one request to the store."""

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
from daemon.ledger.metering.meter import DeviceMeter, Meter, Scene, SeriesMeter, is_irregular
from daemon.ledger.records.device_identity import new_names
from daemon.ledger.records.evidence import Evidence, Reading
from daemon.ledger.records.loss import Loss
from ies_model.core.base import Array
from ies_model.core.calendar import DAY_S
from ies_model.events import Event

MOST_SPANS = 4  # queries for one meter; beyond that, the time between the nearest is read too


class Question(NamedTuple):
    step: StepInputs
    keys: Collection[str] | None = None  # the readings to look for; None for all


@dataclass
class Lookup:
    """One meter over some steps."""

    meter: Meter
    steps: list[Evidence]
    request: Request
    readings: Readings = NOTHING

    @property
    def edges(self) -> Array:
        return np.array(sorted({time for step in self.steps for time in (step.start, step.end)}))

    def found(self, scene: Scene) -> Iterator[tuple[int, str, Reading]]:
        """For each step's start and each key, the reading."""
        scene.warnings.extend(ambiguity(self.meter.key, self.readings))
        if not len(self.readings.times):
            return
        edges, first_time = self.edges, int(self.readings.times[0])
        index = {start: at for at, start in enumerate(edges.tolist())}
        holes = missed_samples(self.readings.times, edges) & (not self.meter.source.on_change)
        for key, column in self.meter.columns(self.readings, edges, scene).items():
            means, whole, settled = (own.tolist() for own in column)
            for step in self.steps:
                at = index[step.start]
                reading = Reading(
                    means[at], whole[at], settled[at], first_time <= step.start, bool(holes[at])
                )
                yield step.start, key, reading


class Meters:
    def __init__(self, known: KnownTerms, booked: BookedBetween, *, is_rebooking: bool = False) -> None:
        """A step's meters are read where its own terms place them, and else where the site file does now.

        In a rebooking it is the other way round, as after a mapping has been put right.
        """
        self._known, self._booked, self._is_rebooking = known, booked, is_rebooking
        self.losses: list[Loss] = []
        self._meters: dict[Terms, dict[str, list[Meter]]] = {}

    def of(self, terms: Terms) -> dict[str, list[Meter]]:
        """By key, the places in which a reading may be, the best first."""
        if terms not in self._meters:
            present = self._known.present
            others = [present, terms] if self._is_rebooking else [terms, present]
            self._meters[terms] = defaultdict(list)
            for meter in (meter for other in others for meter in _placed(terms, other)):
                self._add(terms, meter)
            # A plant may have written under a device's earlier name, in steps that no cycle saw.
            for other in self._known:
                for meter in _placed(terms, other, only_renamed=True):
                    self._add(terms, meter)
        return self._meters[terms]

    def _add(self, terms: Terms, meter: Meter) -> None:
        places = self._meters[terms][meter.key]
        if all(own.source != meter.source for own in places):
            places.append(meter)

    def read(
        self,
        database: Database,
        questions: Sequence[Question],
        now: int,
        warn_from: int,
        warnings: list[Event],
    ) -> list[StepInputs]:
        """Each question's step, with what the store holds now. Only readings from `warn_from` on warn."""
        lookups = list(self._lookups(questions, now))
        _fetch(database, lookups)
        _fetch(database, self._widened(lookups, now))
        for lookup, loss in product(lookups, self.losses):
            if lookup.meter.source.counter:
                lookup.readings = with_lost_totals(
                    database, lookup.meter, lookup.readings, loss, self._booked
                )
        scene = Scene(now, _sound_series(lookups), warn_from, warnings)
        found: dict[int, dict[str, Reading]] = defaultdict(dict)
        for lookup in lookups:
            for start, key, reading in lookup.found(scene):
                if key not in found[start] or _rank(reading) > _rank(found[start][key]):
                    found[start][key] = reading
        return [self._updated(step, found[step.evidence.start]) for step, _ in questions]

    def _updated(self, step: StepInputs, found: dict[str, Reading]) -> StepInputs:
        was_lost = any(loss.start <= step.evidence.start < loss.end for loss in self.losses)
        evidence = step.evidence.updated(found, is_rebooking=self._is_rebooking, was_lost=was_lost)
        return StepInputs(evidence, step.terms)

    def _lookups(self, questions: Sequence[Question], now: int) -> Iterator[Lookup]:
        wanted: dict[tuple[Terms, str], list[Evidence]] = defaultdict(list)
        for (evidence, terms), keys in sorted(questions, key=lambda own: own.step.evidence.start):
            for key in self.of(terms) if keys is None else self._with_limits(terms, keys):
                wanted[terms, key].append(evidence)
        for (terms, key), steps in wanted.items():
            for meter in self.of(terms)[key]:
                for span in _spans(steps):
                    yield Lookup(meter, span, meter.request(span[0].start, span[-1].end, now))

    def _with_limits(self, terms: Terms, keys: Collection[str]) -> set[str]:
        """A meter cannot be judged without the series that limit it."""
        meters = [places[0] for key in keys if (places := self.of(terms).get(key))]
        series = [
            name for meter in meters if isinstance(meter, DeviceMeter) for name in meter.limiting_series
        ]
        return {meter.key for meter in meters} | {f"{kind}.{name}" for name in series for kind in KINDS}

    def _widened(self, lookups: list[Lookup], now: int) -> list[Lookup]:
        """Only the totals on both sides of a glitch tell what a counter's readings in it are worth."""
        wide_s, widened = self._known.present.site.inputs.late_meter_days * DAY_S, []
        for lookup in lookups:
            if lookup.meter.source.counter and len(lookup.readings.times):
                first, key = lookup.steps[0], lookup.meter.key
                stands_still = np.ptp(lookup.readings.values) == 0
                was_in_doubt = bool(first.readings or first.issued) and first.whole(key) is None
                if is_irregular(lookup.readings) or (stands_still and was_in_doubt):
                    lookup.request = lookup.meter.request(
                        first.start - wide_s, lookup.steps[-1].end + wide_s, now
                    )
                    widened.append(lookup)
        return widened


def _placed(terms: Terms, other: Terms, only_renamed: bool = False) -> Iterator[Meter]:
    """The meters of `terms`, in the places that `other` gives them."""
    site = terms.site
    for name in site.series if not only_renamed else ():
        for kind in KINDS if name in other.site.series else ():
            yield SeriesMeter(other.site, sources.series_source(other.site, name, kind), kind, name)
    renamed = new_names(terms.pricing.identities, other.pricing.identities)
    for name, component in site.components.items():
        if name in renamed or (name in other.site.components and not only_renamed):
            for field in component.metered_fields:
                source = sources.telemetry_source(other.site, renamed.get(name, name), field)
                yield DeviceMeter(site, source, name, field)


def _fetch(database: Database, lookups: list[Lookup]) -> None:
    if lookups:
        answers = sources.read(database, {at: lookup.request for at, lookup in enumerate(lookups)})
        for at, readings in answers.items():
            lookups[at].readings = readings


def _sound_series(lookups: list[Lookup]) -> dict[str, Array]:
    """The values of the series that limit a meter."""
    limiting = {
        name for own in lookups if isinstance(own.meter, DeviceMeter) for name in own.meter.limiting_series
    }
    series: dict[str, Array] = {}
    for lookup in lookups:
        meter = lookup.meter
        if isinstance(meter, SeriesMeter) and meter.name in limiting and len(lookup.readings.times):
            values = meter.sound_values(lookup.readings)
            series[meter.name] = np.append(series.get(meter.name, []), values)
    return series


def _rank(reading: Reading) -> tuple[bool, bool]:
    """A second place is used only if it has more to say than the first."""
    return reading.is_whole, math.isfinite(reading.mean)


def _spans(steps: list[Evidence]) -> list[list[Evidence]]:
    """The steps, split where most time lies between them."""
    apart = sorted((later.start - earlier.end, at) for at, (earlier, later) in enumerate(pairwise(steps), 1))
    splits = sorted(at for between_s, at in apart[1 - MOST_SPANS :] if between_s)
    return [steps[first:past] for first, past in pairwise([0, *splits, len(steps)]) if past]

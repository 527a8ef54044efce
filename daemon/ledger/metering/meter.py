"""One meter or series: what to ask the store for, and which of its samples to believe."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from daemon.inputs import counters
from daemon.inputs.averaging import Held, counter_held
from daemon.inputs.forecasts import WHOLE
from daemon.inputs.sources import ANY_AGE, Readings, Request
from daemon.inputs.validity import no_data, refusals, series_values, telemetry_values
from daemon.ledger.booking.step_values import series_names
from daemon.ledger.metering import limits
from daemon.ledger.metering.interval_means import (
    NEARLY_WHOLE,
    Changes,
    Column,
    Counted,
    PowerSamples,
    Samples,
    billed_peak,
)
from daemon.ledger.records.evidence import telemetry_key
from daemon.settings import Settings, Source
from ies_model.core.base import Array
from ies_model.core.calendar import DAY_S, HOUR_S, iso, step_start
from ies_model.events import Code, Event

RHYTHM_S = 6 * HOUR_S  # of readings on either side, which show a meter's beat
SERIES_RHYTHM_S = 3 * DAY_S  # a daily price needs a few days for that
LONGEST_COUNTER_GAP_S = 62 * DAY_S


class Scene(NamedTuple):
    """What a meter's samples are judged in."""

    now: int
    series: Mapping[str, Array]  # the sound values of each series around the steps
    warn_from: int
    warnings: list[Event]


@dataclass(frozen=True, eq=False)
class SeriesMeter:
    site: Settings
    source: Source
    kind: str
    name: str

    @property
    def key(self) -> str:
        return f"{self.kind}.{self.name}"

    def request(self, start: int, end: int, now: int) -> Request:
        if self.source.counter:
            return _counter_request(self.source, start, end, now)
        if self.source.on_change:
            return Request(self.source, start, end, before_s=ANY_AGE)
        return Request(self.source, start - SERIES_RHYTHM_S, end, until=min(end + DAY_S, now + 1))

    def sound_values(self, readings: Readings) -> Array:
        values = (
            counter_held(readings.times, readings.values).values if self.source.counter else readings.values
        )
        return np.asarray(values[self.site.possible(self.name, values) & ~no_data(values)])

    def columns(self, readings: Readings, edges: Array, scene: Scene) -> dict[str, Column]:
        read, held = series_values(self.site, self.name, self.source, readings, edges[-1])
        if self.kind == "actual":
            scene.warnings.extend(refusals(self.key, held.starts, read.values, held.values, scene.warn_from))
        means, covered = held.means(edges)
        return {self.key: Column(means, covered >= NEARLY_WHOLE, covered >= WHOLE)}


@dataclass(frozen=True, eq=False)
class DeviceMeter:
    site: Settings
    source: Source
    name: str
    field: str

    @property
    def key(self) -> str:
        return telemetry_key(self.name, self.field)

    @property
    def limiting_series(self) -> list[str]:
        signal = limits.limit_signal(self.site.components[self.name], self.field)
        return series_names(signal)

    def request(self, start: int, end: int, now: int) -> Request:
        if self.source.counter:
            return _counter_request(self.source, start, end, now)
        if self.source.on_change or self.field == "on":
            # An hour back, where the first of a bill's intervals may begin.
            return Request(self.source, start - HOUR_S, end, before_s=ANY_AGE)
        return Request(self.source, start - RHYTHM_S, min(end + RHYTHM_S, now + 1))

    def columns(self, readings: Readings, edges: Array, scene: Scene) -> dict[str, Column]:
        """By key: the meter's own reading, and those that follow from its samples."""
        component = self.site.components[self.name]
        limit = limits.limit_of(self.site, component, self.field, edges[0], scene.series)
        read = self._counted(readings, limit, scene) if self.source.counter else _instants(readings)
        values = self._sound(read, limit)
        scene.warnings.extend(refusals(self.key, read.starts, read.values, values, scene.warn_from))
        samples = self._samples(read._replace(values=values), readings, edges)
        columns = {self.field: samples.column(edges)}
        if isinstance(samples, Changes) and self.field == "on":
            columns |= samples.switches(edges)
        for quantity, peak in component.billed_peaks.items():
            if peak.field == self.field:
                boundary = step_start(edges[0], peak.interval_s, self.site.zone)
                columns[quantity] = billed_peak(samples, edges, peak.interval_s, boundary)
        doubts = self._doubts(read._replace(values=values), limit, edges, scene)
        return {telemetry_key(self.name, key): own.doubting(doubts, edges) for key, own in columns.items()}

    def _sound(self, read: Held, limit: limits.MeterLimit) -> Array:
        """The values, with NaN for those that cannot be true."""
        component = self.site.components[self.name]
        judged = limits.sustained(read) if self.source.counter else read.values
        values = telemetry_values(component, self.field, judged)
        if self.field != "on":
            values = limits.sound(component, limit, values)
        return np.where(np.isnan(values), np.nan, read.values) if self.source.counter else values

    def _counted(self, readings: Readings, limit: limits.MeterLimit, scene: Scene) -> Held:
        times, totals_kwh = readings.times, readings.values
        sound_kwh = np.where(_is_code(totals_kwh, self.source), np.nan, totals_kwh)
        most_kw = limits.most_kw(self.site.components[self.name], limit)
        totals = counters.valid_totals(times, sound_kwh, most_kw)
        kept_kwh = np.where(np.isin(times, totals.times), totals_kwh, np.nan)
        scene.warnings.extend(refusals(self.key, times, totals_kwh, kept_kwh, scene.warn_from))
        if self.source.on_change:
            is_sound_now = np.isfinite(kept_kwh[-1])
            totals = counters.with_standstills(totals, scene.now if is_sound_now else 0)
        return Held(totals.times[:-1], totals.times[1:], counters.power_kw(totals, self.source.scale))

    def _samples(self, sound: Held, readings: Readings, edges: Array) -> Samples:
        if self.source.counter:
            counting = readings.times[readings.values > 0]
            has_fallen_to_zero = len(counting) > 0 and readings.values[-1] == 0
            return Counted(sound, counting[-1] if has_fallen_to_zero else np.inf)
        if self.source.on_change or self.field == "on":
            return Changes.of(sound.starts, sound.values, is_status=self.field == "on")
        return PowerSamples.of(sound.starts, sound.values, edges[-1], self.site.horizon.step_s)

    def _doubts(self, sound: Held, limit: limits.MeterLimit, edges: Array, scene: Scene) -> Held:
        if not self.source.counter:  # a sample lasts until the next
            last_end = max(edges[-1], sound.ends[-1]) if self.source.on_change else sound.ends[-1]
            sound = sound._replace(ends=np.append(sound.starts[1:], last_end))
        doubts = limits.doubted(limit, sound)
        if (doubts.ends > scene.warn_from).any():
            scene.warnings.append(
                Event(
                    Code.READING_ABOVE_LIMIT,
                    f"{self.key} is {doubts.values[-1]:g} at {iso(doubts.starts[-1])}, "
                    f"above {limit.key} of {limit.highest_kw:g}; it is booked, but not as metered",
                    self.key,
                )
            )
        return doubts


Meter = SeriesMeter | DeviceMeter


def _instants(readings: Readings) -> Held:
    return Held(readings.times, readings.times + 1, readings.values)


def _counter_request(source: Source, start: int, end: int, now: int) -> Request:
    before_s = ANY_AGE if source.on_change else LONGEST_COUNTER_GAP_S
    return Request(source, start - RHYTHM_S, min(end + RHYTHM_S, now + 1), before_s=before_s, until=now + 1)


def _is_code(totals_kwh: Array, source: Source) -> Array:
    """Totals that mean "no data". One that the counter reaches by counting is true, even if it looks so."""
    codes = no_data(totals_kwh) | no_data((totals_kwh - source.offset) / source.scale)
    others_kwh = totals_kwh[~codes & np.isfinite(totals_kwh)]
    for code_kwh in np.unique(totals_kwh[codes]):
        if (np.abs(others_kwh - code_kwh) < (1 - counters.NEARLY_FULL) * abs(code_kwh)).any():
            codes &= totals_kwh != code_kwh
    return np.asarray(codes)


def is_irregular(readings: Readings) -> bool:
    """Whether a counter's totals may be in a glitch, whose ends then lie further out."""
    totals_kwh = readings.values
    begins_at_zero = totals_kwh.any() and totals_kwh[0] == 0
    return bool(begins_at_zero or not (np.diff(totals_kwh) >= 0).all() or no_data(totals_kwh).any())

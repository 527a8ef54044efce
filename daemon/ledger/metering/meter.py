"""One meter or series: what to request from the database, and which of its samples are valid."""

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
    CounterSamples,
    IntervalMeans,
    OnChangeSamples,
    PowerSamples,
    Samples,
    billed_peak,
)
from daemon.ledger.records.evidence import telemetry_key
from daemon.settings import Settings, Source
from ies_model.core.base import Array
from ies_model.core.calendar import DAY_S, HOUR_S, iso, step_start
from ies_model.events import Code, Event

CONTEXT_S = 6 * HOUR_S  # of readings on either side, which show a meter's sampling interval
SERIES_CONTEXT_S = 3 * DAY_S  # a daily price needs a few days for that
LONGEST_COUNTER_GAP_S = 62 * DAY_S


class ValidationContext(NamedTuple):
    """What the validation of a meter's samples needs besides the samples."""

    now: int
    series: Mapping[str, Array]  # the valid values of each series around the steps
    warn_from: int  # earlier samples raise no warning
    warnings: list[Event]


@dataclass(frozen=True, eq=False)
class SeriesMeter:
    """The forecast or the actual values of one series, such as a price, read like a meter."""

    site: Settings
    source: Source
    kind: str
    name: str

    @property
    def key(self) -> str:
        return f"{self.kind}.{self.name}"

    def request(self, start: int, end: int, now: int) -> Request:
        """The request for a span of steps, with enough on either side to interpret its samples."""
        if self.source.counter:
            return _counter_request(self.source, start, end, now)
        if self.source.on_change:
            return Request(self.source, start, end, before_s=ANY_AGE)
        return Request(self.source, start - SERIES_CONTEXT_S, end, until=min(end + DAY_S, now + 1))

    def valid_values(self, readings: Readings) -> Array:
        """The values that are within the series' bounds, and are no code for missing data."""
        values = (
            counter_held(readings.times, readings.values).values if self.source.counter else readings.values
        )
        return np.asarray(values[self.site.possible(self.name, values) & ~no_data(values)])

    def means_by_key(
        self, readings: Readings, edges: Array, context: ValidationContext
    ) -> dict[str, IntervalMeans]:
        """The series' mean in each interval, under its key."""
        read, held = series_values(self.site, self.name, self.source, readings, edges[-1])
        if self.kind == "actual":
            context.warnings.extend(
                refusals(self.key, held.starts, read.values, held.values, context.warn_from)
            )
        means, covered = held.means(edges)
        return {self.key: IntervalMeans(means, covered >= NEARLY_WHOLE, covered >= WHOLE)}


@dataclass(frozen=True, eq=False)
class DeviceMeter:
    """One metered field of a device or a load: a power, an energy counter or an on/off status."""

    site: Settings
    source: Source
    name: str
    field: str

    @property
    def key(self) -> str:
        return telemetry_key(self.name, self.field)

    @property
    def limiting_series(self) -> list[str]:
        """The names of the series on which this flow's limit depends."""
        signal = limits.limit_signal(self.site.components[self.name], self.field)
        return series_names(signal)

    def request(self, start: int, end: int, now: int) -> Request:
        """The request for a span of steps, with enough on either side to interpret its samples."""
        if self.source.counter:
            return _counter_request(self.source, start, end, now)
        if self.source.on_change or self.field == "on":
            # An hour back, where the first of a bill's intervals may begin.
            return Request(self.source, start - HOUR_S, end, before_s=ANY_AGE)
        return Request(self.source, start - CONTEXT_S, min(end + CONTEXT_S, now + 1))

    def means_by_key(
        self, readings: Readings, edges: Array, context: ValidationContext
    ) -> dict[str, IntervalMeans]:
        """The meter's interval means, and the starts, stops and billed peaks that follow from its samples."""
        component = self.site.components[self.name]
        limit = limits.limit_of(self.site, component, self.field, edges[0], context.series)
        read = self._counter_power(readings, limit, context) if self.source.counter else _instants(readings)
        values = self._valid_values(read, limit)
        context.warnings.extend(refusals(self.key, read.starts, read.values, values, context.warn_from))
        valid = read._replace(values=values)
        samples = self._samples(valid, readings, edges)
        by_quantity = {self.field: samples.interval_means(edges)}
        if isinstance(samples, OnChangeSamples) and self.field == "on":
            by_quantity |= samples.switches(edges)
        for quantity, peak in component.billed_peaks.items():
            if peak.field == self.field:
                boundary = step_start(edges[0], peak.interval_s, self.site.zone)
                by_quantity[quantity] = billed_peak(samples, edges, peak.interval_s, boundary)
        suspects = self._suspect_samples(valid, limit, edges, context)
        return {
            telemetry_key(self.name, quantity): means.with_suspects(suspects, edges)
            for quantity, means in by_quantity.items()
        }

    def _valid_values(self, read: Held, limit: limits.MeterLimit) -> Array:
        """The values, with NaN for those that cannot be true."""
        component = self.site.components[self.name]
        judged = limits.sustained_kw(read) if self.source.counter else read.values
        values = telemetry_values(component, self.field, judged)
        if self.field != "on":
            values = limits.valid_values(component, limit, values)
        return np.where(np.isnan(values), np.nan, read.values) if self.source.counter else values

    def _counter_power(
        self, readings: Readings, limit: limits.MeterLimit, context: ValidationContext
    ) -> Held:
        """The mean power between a counter's valid totals, across counter wraps, resets and glitches."""
        times, totals_kwh = readings.times, readings.values
        valid_kwh = np.where(_is_no_data_code(totals_kwh, self.source), np.nan, totals_kwh)
        most_kw = limits.max_plausible_kw(self.site.components[self.name], limit)
        totals = counters.valid_totals(times, valid_kwh, most_kw)
        kept_kwh = np.where(np.isin(times, totals.times), totals_kwh, np.nan)
        context.warnings.extend(refusals(self.key, times, totals_kwh, kept_kwh, context.warn_from))
        if self.source.on_change:
            is_valid_now = np.isfinite(kept_kwh[-1])
            totals = counters.with_standstills(totals, context.now if is_valid_now else 0)
        return Held(totals.times[:-1], totals.times[1:], counters.power_kw(totals, self.source.scale))

    def _samples(self, valid: Held, readings: Readings, edges: Array) -> Samples:
        """The valid samples, in the class for this kind of meter."""
        if self.source.counter:
            counting = readings.times[readings.values > 0]
            has_fallen_to_zero = len(counting) > 0 and readings.values[-1] == 0
            return CounterSamples(valid, counting[-1] if has_fallen_to_zero else np.inf)
        if self.source.on_change or self.field == "on":
            return OnChangeSamples.of(valid.starts, valid.values, is_status=self.field == "on")
        return PowerSamples.of(valid.starts, valid.values, edges[-1], self.site.horizon.step_s)

    def _suspect_samples(
        self, valid: Held, limit: limits.MeterLimit, edges: Array, context: ValidationContext
    ) -> Held:
        """The samples that stay above a firm limit. Warns of recent ones."""
        if not self.source.counter:  # a sample lasts until the next
            last_end = max(edges[-1], valid.ends[-1]) if self.source.on_change else valid.ends[-1]
            valid = valid._replace(ends=np.append(valid.starts[1:], last_end))
        suspects = limits.suspect_samples(limit, valid)
        if (suspects.ends > context.warn_from).any():
            context.warnings.append(
                Event(
                    Code.READING_ABOVE_LIMIT,
                    f"{self.key} is {suspects.values[-1]:g} at {iso(suspects.starts[-1])}, "
                    f"above {limit.key} of {limit.highest_kw:g}; it is booked, but not as metered",
                    self.key,
                )
            )
        return suspects


Meter = SeriesMeter | DeviceMeter


def _instants(readings: Readings) -> Held:
    """The samples, each held for one second."""
    return Held(readings.times, readings.times + 1, readings.values)


def _counter_request(source: Source, start: int, end: int, now: int) -> Request:
    before_s = ANY_AGE if source.on_change else LONGEST_COUNTER_GAP_S
    return Request(source, start - CONTEXT_S, min(end + CONTEXT_S, now + 1), before_s=before_s, until=now + 1)


def _is_no_data_code(totals_kwh: Array, source: Source) -> Array:
    """Which totals mean "no data". One that the counter reaches by counting is true, even if it looks so."""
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

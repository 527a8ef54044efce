"""Rebuilds the totals of an energy counter that the database lost, from the energy that the ledger booked.

A counter's rise across a hole is spread evenly. But the lost steps keep their own energy, so the step after
them would count some of it a second time. With the totals put back, it gets only what is left.
"""

from collections.abc import Callable, Iterable

import numpy as np

from daemon.database.base import Database
from daemon.inputs import sources
from daemon.inputs.sources import Readings, Request
from daemon.ledger.metering.meter import LONGEST_COUNTER_GAP_S, Meter
from daemon.ledger.records.entry import Entry
from daemon.ledger.records.loss import Loss

BookedBetween = Callable[[int, int], Iterable[Entry]]  # the entries that start in a span
ROUNDING_KWH = 1e-6


def with_lost_totals(
    database: Database, meter: Meter, totals: Readings, loss: Loss, booked: BookedBetween
) -> Readings:
    """The counter's totals, with one added at the end of each lost step in the hole that the loss left."""
    after = int(np.searchsorted(totals.times, loss.end))  # the first total after the hole
    if not 0 < after < len(totals.times):
        return totals
    entries = [entry for entry in booked(loss.start, loss.end) if entry.end > totals.times[after - 1]]
    means_kw = [entry.evidence.whole(meter.key) for entry in entries]
    if not entries or None in means_kw:
        return totals
    booked_kwh = np.array(means_kw) * [entry.evidence.hours for entry in entries]
    totals_kwh = _total_at(database, meter, entries[0].start) + np.cumsum(booked_kwh)
    before_kwh, after_kwh = totals.values[after - 1 : after + 1]
    # A counter that has wrapped or been reset meanwhile is left to the usual rules.
    if not before_kwh - ROUNDING_KWH <= totals_kwh[0] <= totals_kwh[-1] <= after_kwh + ROUNDING_KWH:
        return totals
    ends = np.array([entry.end for entry in entries])
    in_hole = ends < totals.times[after]
    return Readings(
        np.insert(totals.times, after, ends[in_hole]),
        np.insert(totals.values, after, np.clip(totals_kwh, before_kwh, after_kwh)[in_hole]),
    )


def _total_at(database: Database, meter: Meter, time: int) -> float:
    """The counter's total at a time, between the readings on either side. NaN if there is none before."""
    gap_s = LONGEST_COUNTER_GAP_S
    request = Request(meter.source, time, time + 1, before_s=gap_s, until=time + gap_s)
    times, totals_kwh, _ = sources.read(database, {meter.key: request})[meter.key]
    return float(np.interp(time, times, totals_kwh, left=np.nan)) if len(times) else np.nan

"""A backtest's data from the site's own store: what happened, and what the ledger booked for it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from daemon.database.base import FOREVER
from daemon.inputs import sources
from daemon.inputs.forecasts import KINDS, WHOLE
from daemon.inputs.validity import ambiguity, series_values
from daemon.ledger.archive.reader import chunks
from daemon.ledger.booking.chain import Occasion, StepInputs, book
from daemon.ledger.commands.export import Line, Row, row
from daemon.ledger.commands.rebooking import under_present_terms
from daemon.ledger.commands.stored_ledger import StoredLedger
from daemon.ledger.metering.meter import SeriesMeter
from daemon.simulation.known_ahead import measured_series
from daemon.simulation.recording import HISTORY_S
from ies_model.core.base import Array
from ies_model.core.calendar import DAY_S, HOUR_S
from ies_model.errors import InputError


@dataclass(frozen=True)
class StoredHistory:
    steps: pd.DataFrame  # a row for each, NaN where a series is unknown
    start: int | None  # the span that was asked for, else that which both the series and the ledger cover
    end: int | None
    notes: list[str]


def stored_history(ledger: StoredLedger, start: int | None, end: int | None) -> StoredHistory:
    settings, step_s = ledger.settings, ledger.settings.horizon.step_s
    earliest = _first_time(ledger)
    first = settings.step_start(max(earliest, (start or ledger.start) - HISTORY_S))
    ended = max(ledger.end, settings.step_start(ledger.now)) if ledger.is_empty or end else ledger.end
    past = settings.step_start(min(end or ended, ended)) + max(settings.horizon.hours * HOUR_S, DAY_S)
    edges, notes = np.arange(first, max(past, first + step_s) + 1, step_s), list[str]()
    columns = {name: _series(ledger, name, edges, notes) for name in settings.all_series}
    steps = pd.DataFrame(columns, index=pd.to_datetime(edges[:-1], unit="s", utc=True))
    whole = edges[:-1][steps[list(settings.series)].notna().all(axis=1).to_numpy() & (edges[1:] <= ended)]
    if len(whole):
        booked_from = settings.step_start(ledger.start + step_s - 1)
        start = start or max(int(whole[0]), booked_from)
        end = end or int(whole[-1]) + step_s
    return StoredHistory(steps, start, end, list(dict.fromkeys(notes)))


def _first_time(ledger: StoredLedger) -> int:
    settings = ledger.settings
    requests = {
        (name, kind): sources.Request(sources.series_source(settings, name, kind), 0, FOREVER, "first")
        for name in settings.series
        for kind in KINDS
    }
    times = [time for own in sources.read(ledger.archive.database, requests).values() for time in own.times]
    if not times and (settings.series or ledger.is_empty):
        raise InputError("it holds no history of this site; load some with `iesd ingest`, or give --data")
    return int(min(times, default=ledger.start))


def _series(ledger: StoredLedger, name: str, edges: Array, notes: list[str]) -> Array:
    """As measured. A day-ahead price is final, so its forecast counts; that of a load is a last resort."""
    actual = _means(ledger, name, "actual", edges, notes)
    forecast = _means(ledger, name, "forecast", edges, notes)
    if name not in measured_series(ledger.settings):
        return np.where(np.isnan(actual), forecast, actual)
    if np.isnan(actual).all():
        notes.append(f"{name} has no `actual` values, so its forecasts are taken as what happened.")
        return forecast
    return actual


def _means(
    ledger: StoredLedger, name: str, kind: Literal["forecast", "actual"], edges: Array, notes: list[str]
) -> Array:
    settings, means = ledger.settings, []
    source = sources.series_source(settings, name, kind)
    for start, end in chunks(int(edges[0]), int(edges[-1])):
        request = SeriesMeter(settings, source, kind, name).request(start, end, FOREVER - 1)
        readings = sources.read(ledger.archive.database, {name: request})[name]
        notes += ambiguity(f"{kind}.{name}", readings)
        held = series_values(settings, name, source, readings, end)[1]
        own, covered = held.means(edges[(edges >= start) & (edges <= end)])
        means.append(np.where(covered >= WHOLE, own, np.nan))
    return np.concatenate(means)


@dataclass(frozen=True)
class Metered:
    """The plant as it was really run."""

    booked: Row
    # A backtest has today's tariffs, and its peaks and positions start from zero. So do these.
    comparable: Row
    gap_hours: float
    metered_share: float
    live_share: float  # of the time in which iesd gave setpoints


def metered(ledger: StoredLedger, start: int, end: int) -> Metered | None:
    """None if nothing is booked in the span."""
    entries = [entry for entry in ledger.entries(start, end) if entry.basis != "gap"]
    if not entries:
        return None
    steps = {
        entry.start: under_present_terms(ledger, StepInputs(entry.evidence, ledger.terms.of(entry)), [])
        for entry in entries
    }
    again = book(steps, [], None, ledger.terms, Occasion(ledger.now)).entries
    booked, comparable = (
        row([Line.of(entry, False) for entry in own], ledger.settings.zone) for own in (entries, again)
    )
    hours = (end - start) / HOUR_S
    live = [entry.evidence for entry in entries if entry.evidence.issued and entry.evidence.issued.quantities]
    return Metered(
        booked,
        comparable,
        gap_hours=max(hours - booked["hours"], 0),
        metered_share=booked["metered_share"] * booked["hours"] / hours,
        live_share=sum(step.hours for step in live) / hours,
    )

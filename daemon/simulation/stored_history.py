"""Reads a backtest's data from the site's database: what happened, and what the ledger booked for it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from daemon.database.base import FOREVER, Database
from daemon.inputs import sources
from daemon.inputs.forecasts import KINDS, WHOLE
from daemon.inputs.validity import ambiguity, series_values
from daemon.ledger.archive.reader import chunks
from daemon.ledger.booking.chain import Occasion, StepInputs, book
from daemon.ledger.commands.export import Line, Row, row
from daemon.ledger.commands.rebooking import under_present_terms
from daemon.ledger.commands.stored_ledger import StoredLedger
from daemon.ledger.metering.meter import SeriesMeter
from daemon.settings import Settings
from daemon.simulation.known_ahead import measured_series
from daemon.simulation.recording import HISTORY_S
from ies_model.core.base import Array
from ies_model.core.calendar import DAY_S, HOUR_S
from ies_model.errors import InputError


@dataclass(frozen=True)
class StoredHistory:
    """The site's series by step, as the database holds them, and the span to replay."""

    steps: pd.DataFrame  # a row for each, NaN where a series is unknown
    start: int | None  # the span that was asked for, else that which both the series and the ledger cover
    end: int | None
    notes: list[str]


def stored_history(ledger: StoredLedger, start: int | None, end: int | None) -> StoredHistory:
    """Read the series for a span, with the forecaster's history before it and a horizon after it."""
    settings = ledger.settings
    step_s = settings.horizon.step_s
    earliest = _first_time(ledger)
    first = settings.step_start(max(earliest, (start or ledger.start) - HISTORY_S))
    ended = max(ledger.end, settings.step_start(ledger.now)) if ledger.is_empty or end else ledger.end
    last = settings.step_start(min(end or ended, ended)) + max(settings.horizon.hours * HOUR_S, DAY_S)
    boundaries = np.arange(first, max(last, first + step_s) + 1, step_s)
    notes: list[str] = []
    columns = {
        name: series_by_step(settings, ledger.archive.database, name, boundaries, notes)
        for name in settings.all_series
    }
    steps = pd.DataFrame(columns, index=pd.to_datetime(boundaries[:-1], unit="s", utc=True))
    complete = boundaries[:-1][
        steps[list(settings.series)].notna().all(axis=1).to_numpy() & (boundaries[1:] <= ended)
    ]
    if len(complete):
        booked_from = settings.step_start(ledger.start + step_s - 1)
        start = start or max(int(complete[0]), booked_from)
        end = end or int(complete[-1]) + step_s
    return StoredHistory(steps, start, end, list(dict.fromkeys(notes)))


def _first_time(ledger: StoredLedger) -> int:
    """The earliest time of any of the site's series, or else the ledger's start."""
    settings = ledger.settings
    requests = {
        (name, kind): sources.Request(sources.series_source(settings, name, kind), 0, FOREVER, "first")
        for name in settings.series
        for kind in KINDS
    }
    times = [
        time
        for readings in sources.read(ledger.archive.database, requests).values()
        for time in readings.times
    ]
    if not times and (settings.series or ledger.is_empty):
        raise InputError("it holds no history of this site; load some with `iesd ingest`, or give --data")
    return int(min(times, default=ledger.start))


def series_by_step(
    settings: Settings, database: Database, name: str, boundaries: Array, notes: list[str]
) -> Array:
    """A series by step, as it was measured.

    A day-ahead price is final, so its forecast fills any hole. A load's forecast is used only if nothing was
    measured.
    """
    actual = _means(settings, database, name, "actual", boundaries, notes)
    forecast = _means(settings, database, name, "forecast", boundaries, notes)
    if name not in measured_series(settings):
        return np.where(np.isnan(actual), forecast, actual)
    if np.isnan(actual).all():
        notes.append(f"{name} has no `actual` values, so its forecasts are taken as what happened.")
        return forecast
    return actual


def _means(
    settings: Settings,
    database: Database,
    name: str,
    kind: Literal["forecast", "actual"],
    boundaries: Array,
    notes: list[str],
) -> Array:
    """The mean of a series in each step, or NaN where its readings do not cover the step."""
    means = []
    source = sources.series_source(settings, name, kind)
    for start, end in chunks(int(boundaries[0]), int(boundaries[-1])):
        request = SeriesMeter(settings, source, kind, name).request(start, end, FOREVER - 1)
        readings = sources.read(database, {name: request})[name]
        notes += ambiguity(f"{kind}.{name}", readings)
        held = series_values(settings, name, source, readings, end)[1]
        chunk_means, covered = held.means(boundaries[(boundaries >= start) & (boundaries <= end)])
        means.append(np.where(covered >= WHOLE, chunk_means, np.nan))
    return np.concatenate(means)


@dataclass(frozen=True)
class Metered:
    """The ledger's totals for the plant as it was really run."""

    booked: Row
    # A backtest has today's tariffs, and its peaks and positions start from zero. So do these.
    comparable: Row
    gap_hours: float  # with nothing booked
    metered_share: float  # of the time
    live_share: float  # of the time in which iesd gave setpoints


def metered(ledger: StoredLedger, start: int, end: int) -> Metered | None:
    """Total the ledger over a span, as booked and as comparable. None if nothing is booked in it."""
    entries = [entry for entry in ledger.entries(start, end) if entry.basis != "gap"]
    if not entries:
        return None
    steps = {
        entry.start: under_present_terms(ledger, StepInputs(entry.evidence, ledger.terms.of(entry)), [])
        for entry in entries
    }
    rebooked = book(steps, [], None, ledger.terms, Occasion(ledger.now)).entries
    booked, comparable = (
        row([Line.of(entry, False) for entry in version], ledger.settings.zone)
        for version in (entries, rebooked)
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

"""`iesd check`: validates the site file, then shows where each input was looked for and what is there."""

from argparse import Namespace
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

import numpy as np

from daemon.commands.check_database import check_database
from daemon.commands.check_links_and_feeds import print_feeds, print_links
from daemon.commands.check_notify import check_notify
from daemon.commands.common import epoch, print_table, settings_of
from daemon.control.clock import is_on_clock
from daemon.control.records import as_of, recall_memory
from daemon.database import journal, open_database
from daemon.database.base import Database, MissingDatabaseError
from daemon.database.journal_damage import damage_in
from daemon.database.sqlite import SqliteDatabase
from daemon.inputs import sources
from daemon.inputs.averaging import counter_held
from daemon.inputs.estimator import Estimate, Memory, estimate_at
from daemon.inputs.forecasts import KINDS, read_steps
from daemon.inputs.observation import observe
from daemon.inputs.plausibility.screening import screened
from daemon.inputs.sources import ANY_AGE, Readings, Request
from daemon.inputs.validity import telemetry_values
from daemon.ledger.booking.pricing import Pricing
from daemon.links.notification import check_addresses
from daemon.settings import Settings, Source
from daemon.settings.source import SourceSum
from ies_model.core.calendar import DAY_S, HOUR_S
from ies_model.events import Code, Event
from ies_model.state import State

SHOWN_WARNINGS = (Code.READING_DOUBTED, Code.NOT_FOLLOWING, Code.CLOCK_AHEAD, Code.TRIPPED, Code.IMPLAUSIBLE)


class Input(NamedTuple):
    """One series or telemetry field that the site reads."""

    kind: str  # forecast, actual or telemetry
    owner: str  # a series or a device
    field: str
    source: Source
    needed_for: str  # empty if it is optional

    @property
    def name(self) -> str:
        return f"{self.owner}.{self.field}" if self.field else f"{self.kind} {self.owner}"


def main(arguments: Namespace) -> int:
    settings = settings_of(arguments)
    now = epoch(arguments.at, settings)
    print(f"{arguments.site}: valid. Site {settings.name} has {len(settings.devices)} devices.")
    if arguments.database:
        return check_database(settings)
    check_addresses(settings.notify)
    if arguments.notify:
        return check_notify(settings)
    warnings = print_links(settings)  # first, since they can be tried while the database is down
    warnings += _holiday_warnings(settings, now)
    has_file = (settings.folder / "store.sqlite").exists()
    is_absent = not settings.store.url and not has_file
    if settings.store.url and has_file:
        print(
            f"What was loaded before store.url was set is in {settings.folder}/store.sqlite, and is not read."
        )
    with closing(open_database(settings, create=False)) as database:
        try:
            rows, input_warnings = _input_rows(settings, database, now)
            print(f"{database.description}: {'does not exist yet' if is_absent else 'reachable'}.\n")
            warnings += print_feeds(settings, database, now) + input_warnings
        except MissingDatabaseError:
            print(f"{database.description}: reachable, but the database does not exist yet.\n")
            rows, input_warnings = _input_rows(settings, SqliteDatabase(None), now)
            warnings += print_feeds(settings, SqliteDatabase(None), now) + input_warnings
            warnings.append(
                Event(Code.STORE_EMPTY, "the database does not exist; if it should, check store.database")
            )
    print_table(["input", "status", "needed for", "looked in", "last value", "age"], rows, text_columns=4)
    for warning in warnings:
        print(f"warning: {warning}")
    wanting = sum(not row[1].startswith(("ok", "optional")) for row in rows if row[1])
    print(f"\n{wanting} inputs need attention." if wanting else "\nEvery input is there.")
    return int(arguments.strict and bool(wanting or warnings))


def _holiday_warnings(settings: Settings, now: int) -> list[Event]:
    """A warning if `holidays` is a list of dates whose last one lies in an earlier year."""
    if not settings.holidays or isinstance(settings.holidays, str):
        return []
    last, year = max(settings.holidays), datetime.fromtimestamp(now, settings.zone).year
    if last.year >= year:
        return []
    detail = f"the last date in holidays is {last}, so no day of {year} is a holiday; add this year's dates"
    return [Event(Code.HOLIDAYS_ENDED, detail)]


def _estimated(settings: Settings, database: Database, now: int) -> Estimate:
    """Estimate the plant's state as the next cycle would, with the service's memory of its commands."""
    memory = Memory()
    path = settings.folder / journal.FILE
    if damage := damage_in(path, journal.MIGRATIONS):
        print(
            "warning:",
            Event(Code.STATE_DAMAGED, f"{path} is damaged ({damage}); the service will move it aside"),
        )
    elif path.exists():
        with closing(journal.Journal(settings.folder, exclusive=False)) as kept:
            memory = as_of(settings, recall_memory(kept), now)
    observation = observe(settings, database, now, look_ahead=True)
    # Long after a past time there are always readings; a wrong zone is at most a day.
    if not is_on_clock(settings, now):
        ahead = {key: time for key, time in observation.ahead.items() if time - now <= DAY_S}
        observation = replace(observation, ahead=ahead)
    return estimate_at(settings, observation, memory)


def _inputs(settings: Settings) -> Iterator[Input]:
    """Every input that the plans or the ledger need, or that the site file maps."""
    for name in settings.all_series:
        builtin = settings.of_series(name).forecast == "builtin"
        for kind in KINDS:
            if builtin and kind == "forecast":
                continue  # iesd makes it from the measured values
            needed = (
                "plans" if (builtin or kind == "forecast") and name not in settings.optional_series else ""
            )
            yield Input(kind, name, "", sources.series_source(settings, name, kind), needed)
    booked = Pricing(settings).needed
    for name, component in settings.components.items():
        quantities = booked[name] if name in settings.devices else ()
        meters = {component.meter_for(quantity) for quantity in quantities}
        for field in component.telemetry_fields:
            needed = ""
            if field in component.state_telemetry:
                needed = "plans"
            elif field in meters:
                needed = "ledger"
            if needed or field in settings.telemetry.get(name, {}):
                yield Input("telemetry", name, field, sources.telemetry_source(settings, name, field), needed)


def _input_rows(settings: Settings, database: Database, now: int) -> tuple[list[list[str]], list[Event]]:
    """A row for each input, and the warnings that no row gives."""
    inputs = list(_inputs(settings))
    plant = _estimated(settings, database, now)
    edges = settings.step_start(now) + settings.horizon.step_s * np.arange(settings.horizon.steps + 1)
    requests = {
        index: Request(
            item.source, now - 2 * HOUR_S, edges[-1] if item.kind == "forecast" else now + 1, before_s=ANY_AGE
        )
        for index, item in enumerate(inputs)
    }
    readings = sources.read(database, requests)
    past = settings.inputs.history_days * DAY_S // settings.horizon.step_s
    span = settings.window(edges[0] - past * settings.horizon.step_s, past + len(edges) - 1, {}, State())
    wanted = [(kind, name) for kind in KINDS for name in settings.all_series]
    warnings = list(plant.warnings)
    steps = read_steps(settings, database, wanted, np.append(span.times, edges[-1]), now, warnings)
    read = screened(settings, span, {".".join(key): values for key, values in steps.items()}, now, warnings)
    rows = []
    for index, item in enumerate(inputs):
        status, value, age = _status_value_and_age(settings, item, readings[index], now)
        if item.kind == "forecast" and len(readings[index].times):
            known = np.isfinite(read[f"forecast.{item.owner}"][-settings.horizon.steps :])
            if known.all():
                status = "ok"
            elif known.any():
                status = f"covers {known.sum()} of {len(known)} steps"
            else:
                status = "stale"
        if status == "ok" and item.name in plant.suspect:
            status = "doubted"
        elif status == "ok" and item.field == "on" and item.owner in plant.left_alone:
            status = "older than its command"
        if status == "missing" and not item.needed_for and item.source.is_in_iesd_schema:
            status = "optional, missing"
        rows.append([item.name, status, item.needed_for, sources.describe(item.source), value, age])
        if isinstance(item.source, SourceSum):
            rows += _part_rows(database, item.source, requests[index], now)
    return rows, [warning for warning in dict.fromkeys(warnings) if warning.code in SHOWN_WARNINGS]


def _part_rows(database: Database, source: SourceSum, request: Request, now: int) -> Iterator[list[str]]:
    """A row for each meter of a sum, with no status. They show which meter the sum waits for."""
    requests = {index: request._replace(source=part) for index, part in enumerate(source.parts)}
    for index, (times, values, refusal) in sources.read(database, requests).items():
        if len(times):
            last = [f"{values[-1]:.6g}", _age(now - int(times[-1]))]
        else:
            last = ["refused" if refusal else "none", ""]
        yield ["  +", "", "", sources.describe(source.parts[index]), *last]


def _status_value_and_age(
    settings: Settings, item: Input, readings: Readings, now: int
) -> tuple[str, str, str]:
    if readings.refusal:
        return "matches several meters" if readings.refusal == sources.AMBIGUOUS else "cannot be read", "", ""
    if not len(readings.times):
        return "missing", "", ""
    age_s = now - int(readings.times[-1])
    values, unit = readings.values, ""
    if item.source.counter:
        power_kw = counter_held(readings.times, values).values
        values, unit = (power_kw, " kW") if len(power_kw) else (np.array([np.nan]), "")
    if item.field:
        possible = np.isfinite(telemetry_values(settings.components[item.owner], item.field, values)[-1])
        oldest_s = (
            60 * settings.inputs.telemetry_max_age_minutes if item.needed_for == "plans" else 2 * HOUR_S
        )
    else:
        possible = settings.possible(item.owner, values)[-1]
        oldest_s = 2 * HOUR_S
    is_stale = age_s > oldest_s and not settings.is_flag(item.owner, item.field) and not item.source.on_change
    status = "stale" if is_stale else "ok"
    if not possible:
        status = "impossible"
    return status, "not a number" if np.isnan(values[-1]) else f"{values[-1]:.6g}{unit}", _age(age_s)


def _age(age_s: int) -> str:
    """An age as text, in the largest unit of which it is at least two."""
    span_s = abs(age_s)
    suffix = " ahead" if age_s < 0 else ""
    for size_s, unit in ((DAY_S, "d"), (HOUR_S, "h"), (60, "min")):
        if span_s >= 2 * size_s:
            return f"{span_s / size_s:.0f} {unit}{suffix}"
    return f"{span_s} s{suffix}"

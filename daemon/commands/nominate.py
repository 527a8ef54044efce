"""`iesd nominate`: plans through one local day, and prints a supply's net import in each of its steps."""

import csv
import sys
from argparse import Namespace
from collections.abc import Collection
from contextlib import closing
from datetime import datetime

import numpy as np

from daemon.commands.common import epoch, print_json, print_notes, settings_of
from daemon.commands.plan import read_state
from daemon.commands.series_file import in_steps, read_file
from daemon.control.nomination import Day, Nomination, nominated_series, plan_the_day, through_the_day
from daemon.control.operator_overrides import OperatorOverrideTracker
from daemon.database import open_database
from daemon.runtime import SYSTEM
from daemon.settings import Settings
from daemon.solving.job import Job, solve_here
from ies_model.core.calendar import iso
from ies_model.core.signals import Series
from ies_model.errors import InputError
from ies_model.plan import Plan
from ies_model.planning.forecast import forecast_window
from ies_model.state import State

SIGN = "net_import_kw is positive for an import and negative for an export"


def main(arguments: Namespace) -> int:
    settings = settings_of(arguments)
    day, now = Day.of(arguments.day, settings), epoch(arguments.at, settings)
    supply = _supply(settings, arguments.supply)
    target = None if arguments.store is None else _series_to_store(settings, supply, arguments.store)
    if target and now > day.start:
        raise InputError(f"{arguments.day} has begun, so its commitment stands; to replace it, give --at")
    if arguments.state and not arguments.forecast:
        raise InputError("--state needs --forecast")
    replaced = nominated_series(settings) | ({target.series} if target else set())
    if arguments.forecast:
        start = settings.step_start(min(now, day.start)) if arguments.at else day.start
        plan = _plan_from_file(through_the_day(settings, start, day), start, replaced, arguments)
    else:
        if now > day.start:
            print_notes([f"{arguments.day} has begun, so it is planned from the state at its start."])
        with_overrides = OperatorOverrideTracker(SYSTEM).effective_settings(settings)
        with closing(open_database(settings, create=False)) as database:
            plan = plan_the_day(with_overrides, database, solve_here, min(now, day.start), day, replaced)
    print_notes(f"Warning: {warning}" for warning in plan.warnings)
    nomination = Nomination.of(plan, supply, day)
    if target:
        with closing(open_database(settings)) as database:
            nomination.store(settings, database, target, day)
        print_notes([f"Stored {len(nomination.times)} steps as the series {target.series}."])
    _print(settings, supply, nomination, now, arguments)
    return 0


def _supply(settings: Settings, name: str | None) -> str:
    """The supply that was named, else the only one with commitments, else the only one of electricity."""
    committed = list(dict.fromkeys(position.device for position in settings.commitments))
    candidates = [name] if name else committed or list(settings.supplies("electricity"))
    if len(candidates) != 1 or candidates[0] not in settings.connections:
        raise InputError(f"give --supply with one of the site's supplies: {', '.join(settings.connections)}")
    return candidates[0]


def _series_to_store(settings: Settings, supply: str, name: str) -> Series:
    """The series that the named commitment follows. Without a name, there must be only one."""
    commitments = settings.connections[supply].commitments
    following = {key: series for key, each in commitments.items() if (series := each.followed_series)}
    if not following:
        raise InputError(
            "--store needs a commitment that follows a series; "
            f'add devices.{supply}.commitments.day_ahead.kw = {{ series = "schedule" }}'
        )
    if not name and len(following) == 1:
        (name,) = following
    if name not in following:
        raise InputError(f"give --store one of these commitments: {', '.join(following)}")
    if settings.of_series(following[name].series).forecast != "provided":
        raise InputError(f"it would not be read; remove series.{following[name].series}.forecast")
    return following[name]


def _plan_from_file(settings: Settings, start: int, replaced: Collection[str], arguments: Namespace) -> Plan:
    """Plan on a file's series. It needs no column for one that the nomination replaces."""
    frame = read_file(arguments.forecast, settings, settings.series.keys() - set(replaced), arguments)
    steps = in_steps(frame, settings, start, settings.horizon.steps).assign(**dict.fromkeys(replaced, np.nan))
    state = read_state(arguments.state, settings) if arguments.state else State()
    try:
        window = forecast_window(settings, steps, state)
    except InputError as error:
        raise InputError(f"{arguments.forecast}: {error}") from None
    return solve_here(Job.of(settings, settings.site_json, window))


def _print(settings: Settings, supply: str, nomination: Nomination, now: int, arguments: Namespace) -> None:
    """Times are local with their offset, so that the hour which comes twice is told apart."""

    def local(time: int) -> str:
        return datetime.fromtimestamp(time, settings.zone).isoformat()

    rows = [
        {"start": local(time), "end": local(time + settings.horizon.step_s), "net_import_kw": kw}
        for time, kw in zip(nomination.times.tolist(), nomination.net_import_kw.tolist(), strict=True)
    ]
    if arguments.json:
        heading = {"site": settings.name, "supply": supply, "day": str(arguments.day), "version": iso(now)}
        print_json(heading | {"sign": SIGN, "steps": rows})
        return
    print_notes([f"{SIGN}."])
    writer = csv.DictWriter(sys.stdout, [*rows[0], "version"], lineterminator="\n")
    writer.writeheader()
    writer.writerows(row | {"version": iso(now)} for row in rows)

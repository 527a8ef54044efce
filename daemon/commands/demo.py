"""`iesd demo`: the real cycle for two days that end now, against a simulated plant."""

import tempfile
import time
from argparse import Namespace
from contextlib import closing
from dataclasses import replace
from itertools import groupby
from pathlib import Path

from daemon.commands.common import local, print_table, progress
from daemon.control.cycle import Cycle
from daemon.database import open_database
from daemon.database.base import DatabaseError
from daemon.database.journal import Journal
from daemon.ledger.commands.stored_ledger import StoredLedger
from daemon.ledger.records.entry import Entry
from daemon.report.page import Notice, write
from daemon.report.status import site_page
from daemon.settings import Settings
from daemon.settings.site_file import Overrides, example, load_settings
from daemon.simulation.generated import GeneratedWorld
from daemon.simulation.saving_to_date import update_saving
from daemon.solving.job import solve_here
from ies_model.core.calendar import DAY_S

DAYS = 2
SIMULATED = Notice("A demonstration.", "The plant is simulated, and its loads and weather are generated.")


def main(arguments: Namespace) -> int:
    with tempfile.TemporaryDirectory(prefix="iesd-demo-") as folder:
        overrides = Overrides(["name=demo", *arguments.set, f"state_dir={Path(folder)}"])
        settings = load_settings(example("park.toml"), overrides)
        with closing(open_database(settings)) as database, closing(Journal(settings.folder)) as journal:
            where = database.description if settings.store.url else "a temporary SQLite file"
            print(
                f"The industrial park of Ji et al. (2023), on generated loads and weather.\n"
                f"Database: {where}.\n"
            )
            cycle = Cycle(settings, database, journal, solve_here)
            step_s = settings.horizon.step_s
            now = settings.step_start(time.time())
            world = GeneratedWorld(settings, database, now - DAYS * DAY_S)
            cycle.ledger.start_at(now - DAYS * DAY_S)
            for start in progress(range(now - DAYS * DAY_S, now + 1, step_s), "Running cycles"):
                world.publish_forecasts(start)
                outcome = cycle.run(start)
                if outcome.backlog:
                    raise DatabaseError(outcome.warnings[-1])
                if start < now:
                    world.run_step(start, outcome.decision.step)
            update_saving(StoredLedger(settings, database))
            page = site_page(settings, outcome, outcome if outcome.decision.plan else None, now, database)
            write(replace(page, notices=[SIMULATED, *page.notices], refresh_s=None), arguments.report)
            print(f"Report of the plan for the hours ahead: {arguments.report}\n")
            _print_days(settings, cycle.ledger.journal_copy.since(0))
    return 0


def _print_days(settings: Settings, entries: list[Entry]) -> None:
    """Print each day's cost and emissions, and then the totals."""

    def figures(steps: list[Entry]) -> list[str]:
        cost = sum(sum(step.cost.values()) for step in steps)
        tonnes = [sum(step.carbon[key] for step in steps) / 1000 for key in ("emitted_kg", "net_kg")]
        return [
            f"{sum(step.evidence.hours for step in steps):g}",
            f"{cost:,.0f}",
            *(f"{t:,.2f}" for t in tonnes),
        ]

    rows = []
    for day, group in groupby(entries, lambda entry: local(entry.start, settings, "%a %d %b")):
        steps = list(group)
        rows.append([day, *figures(steps), str(steps[-1].tier)])
    print_table(
        [settings.timezone, "hours", f"cost, {settings.currency}", "emitted, t", "net, t", "ladder tier"],
        rows,
    )
    _, cost, emitted, _ = figures(entries)
    metered = sum(entry.basis == "metered" for entry in entries)
    position_kg = entries[-1].closing.carbon_kg
    print(f"\nCost: {cost} {settings.currency}")
    print(f"Emissions: {emitted} t CO2, with {metered} of {len(entries)} steps booked from meters")
    print(
        f"Ladder tier: {settings.carbon.tier(position_kg)} (0 is the base price), "
        f"at {position_kg / 1000:,.2f} t net so far today"
    )

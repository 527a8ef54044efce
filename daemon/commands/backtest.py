"""`iesd backtest`: what iesd would have saved on a site's own history."""

import gc
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from daemon.commands.backtest_database import read_database
from daemon.commands.common import (
    check_writable,
    epoch,
    print_json,
    print_notes,
    print_table,
    progress,
    settings_of,
)
from daemon.commands.history_file import read_history
from daemon.settings import Settings
from daemon.simulation.faults import PLANTS
from daemon.simulation.recording import Recording
from ies_model.errors import InputError

REPORT = Path("iesd-backtest.html")
MOST_JOBS = 1024


def main(arguments: Namespace) -> int:
    if arguments.jobs is not None and not 1 <= arguments.jobs <= MOST_JOBS:
        raise InputError(f"--jobs must be from 1 to {MOST_JOBS}")
    if arguments.vary:
        return _vary(arguments)
    if arguments.investment:
        raise InputError("--investment is what each variant costs to buy; give the variants with --vary")
    if arguments.data:
        settings, recording = _read_data_file(arguments)
        metered = None
    else:
        settings, recording, metered = read_database(arguments)
    print_notes(f"{arguments.data or 'The store'}: {note}" for note in recording.notes)
    report = _report_path(arguments)
    # Late, so that bad input is refused at once.
    from daemon.report.page import write
    from daemon.simulation.backtest import run_backtest
    from daemon.simulation.parallel import OBJECTS_BETWEEN_COLLECTIONS
    from daemon.simulation.reports.backtest import (
        assumptions,
        backtest_page,
        comparison,
        rules_table,
        warnings,
    )
    from daemon.simulation.reports.backtest_headline import headline
    from daemon.simulation.reports.metered import RealRun

    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    faults = PLANTS[arguments.plant]
    service = None
    if arguments.jobs and arguments.jobs > 1:
        service = settings_of(arguments).service.model_copy(update={"workers": arguments.jobs})
    backtest = run_backtest(
        settings, recording, progress, faults and replace(faults, seed=arguments.seed), service
    )
    real = RealRun(backtest, metered) if metered else None
    if arguments.json:
        remarks = {"assumptions": assumptions(backtest), "warnings": warnings(backtest)}
        content = {"mode": arguments.forecast, "plant": arguments.plant, **backtest.to_dict(), **remarks}
        print_json(real.added_to_json(content) if real else content)
    else:
        print(f"{headline(backtest)}\n")
        for table in (rules_table(backtest), comparison(backtest)):
            print_table(
                table.headers, [[str(cell) for cell in row] for row in table.rows], table.text_columns
            )
            print()
        if real:
            print_table(real.table.headers, [[str(cell) for cell in row] for row in real.table.rows])
            print(f"\n{real.headline} {real.table.note}\n")
        for line in (*(f"Warning: {warning}" for warning in warnings(backtest)), *assumptions(backtest)):
            print(line)
    if report:
        page = backtest_page(backtest)
        write(real.added_to_page(page) if real else page, report)
        print_notes([f"Report: {report}"])
    return 0


def _vary(arguments: Namespace) -> int:
    from daemon.commands.backtest_variants import compare, variants_of

    variants = variants_of(
        arguments,
        _read_data_file if arguments.data else lambda variant_arguments: read_database(variant_arguments)[:2],
    )
    compare(arguments, variants, _report_path(arguments))
    return 0


def _report_path(arguments: Namespace) -> Path | None:
    report: Path | None = arguments.report or (None if arguments.json else REPORT)
    if report:
        check_writable(report)
    return report


def _read_data_file(arguments: Namespace) -> tuple[Settings, Recording]:
    """The settings for the backtest, and the history in the file of `--data`."""
    site = settings_of(arguments)
    start, end = (time and epoch(time, site) for time in (arguments.start, arguments.end))
    return read_history(arguments, site, arguments.forecast, start, end)

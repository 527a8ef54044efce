"""`iesd backtest`: what iesd would have saved on a site's own history."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from daemon.commands.backtest_database import read_database
from daemon.commands.common import epoch, print_json, print_notes, print_table, progress, settings_of
from daemon.commands.series_file import UNITS, in_steps, read_file
from daemon.inputs.plausibility.checks import plausibility_warnings
from daemon.settings import Settings
from daemon.simulation.faults import PLANTS
from daemon.simulation.known_ahead import for_backtest
from daemon.simulation.recording import Recording, recording_of, with_detail
from ies_model.core.calendar import DAY_S
from ies_model.errors import InputError
from ies_model.planning.forecast import seconds

REPORT = Path("iesd-backtest.html")
MOST_DAYS = 30 * 366


def main(arguments: Namespace) -> int:
    if arguments.vary:
        return _vary(arguments)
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
    from daemon.simulation.reports.backtest import (
        assumptions,
        backtest_page,
        comparison,
        headline,
        rules_table,
        warnings,
    )
    from daemon.simulation.reports.metered import RealRun

    faults = PLANTS[arguments.plant]
    backtest = run_backtest(settings, recording, progress, faults and replace(faults, seed=arguments.seed))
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
        _check_writable(report)
    return report


def _read_data_file(arguments: Namespace) -> tuple[Settings, Recording]:
    """The settings for the backtest, and the history in the file of `--data`."""
    site = settings_of(arguments)
    start, end = (time and epoch(time, site) for time in (arguments.start, arguments.end))
    frame = read_file(arguments.data, site, site.all_series, arguments)
    settings = for_backtest(site, arguments.forecast, list(frame.dropna(axis=1, how="all").columns))
    times = seconds(frame.index)
    first = site.step_start(times[0] + 30)  # a stamp may be a few seconds early
    try:
        if times[-1] - first > MOST_DAYS * DAY_S:
            raise InputError("the data spans more than 30 years; check its first and last time")
        used = frame[[name for name in settings.all_series if name in frame]]
        last_holds_s = DAY_S if settings.series else 0
        steps = in_steps(used, site, first, int(times[-1] + last_holds_s - first) // site.horizon.step_s + 1)
        recording = with_detail(settings, recording_of(settings, steps, start, end), used)
        recording.notes.extend(
            plausibility_warnings(settings, recording.window(settings), frame.attrs[UNITS])
        )
        return settings, recording
    except InputError as error:
        raise InputError(f"{arguments.data}: {error}") from None


def _check_writable(path: Path) -> None:
    """Refuse a report path now, and not after a long run."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.open("ab").close()
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}; choose another with --report"
        ) from None

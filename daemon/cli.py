"""The command line. A command's module is imported only when it runs, so `--help` is quick."""

import argparse
import io
import logging
import os
import sys
from collections.abc import Sequence
from datetime import date, datetime
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

from daemon.files.options import add_arguments as add_file_options
from ies_model.errors import InputError, PlanningError

DONE, FAILED, BAD_INPUT = 0, 1, 2
TIME_HELP = "such as 2027-01-31T03:00Z; without an offset, in the site's zone"

TEMPLATES = ["campus", "park", "trigeneration", "german-chp", "british-campus", "american-tou", "hospital"]


def _time(text: str) -> datetime:
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a time; write it like 2027-01-31T03:00Z") from None
    if not 1971 <= time.year <= 2200:
        raise argparse.ArgumentTypeError(f"{text!r} is not between 1971 and 2200")
    return time


def _day(text: str) -> date:
    try:
        return _time(date.fromisoformat(text).isoformat()).date()
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a day; write it like 2027-01-31") from None


def _add_plan_inputs(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--forecast", type=Path, required=True, metavar="FILE", help="series, as CSV or a workbook"
    )
    command.add_argument(
        "--state", type=Path, metavar="JSON", help="the plant's state and the period's positions"
    )


def _add_span(command: argparse.ArgumentParser, *, required: bool = False) -> None:
    for flag, name, means in (
        ("--from", "start", f"the start, {TIME_HELP}"),
        ("--to", "end", "the end, which is excluded"),
    ):
        command.add_argument(flag, dest=name, type=_time, required=required, metavar="TIME", help=means)


def build_parser() -> argparse.ArgumentParser:
    """The parser of every command and flag. A command `NAME` is run by `daemon.commands.NAME.main`."""
    parser = argparse.ArgumentParser(
        prog="iesd", description="Plans and runs a site's electricity, heat and gas."
    )
    parser.add_argument("--version", action="version", version=f"iesd {version('iesd')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, does: str, *, site: bool = True, json: bool = False) -> argparse.ArgumentParser:
        """Add a command with `--set`, and with a site file and `--json` if asked."""
        subparser = commands.add_parser(
            name, help=does, description=does[0].upper() + does[1:] + ".", allow_abbrev=False
        )
        if site:
            subparser.add_argument("site", type=Path, metavar="SITE", help="the site file, in TOML")
        if json:
            subparser.add_argument("--json", action="store_true", help="print the result as JSON")
        subparser.add_argument(
            "--set", action="append", default=[], metavar="KEY=VALUE", help="override a setting"
        )
        return subparser

    demo = command("demo", "run two simulated days of the paper's park", site=False)
    demo.add_argument(
        "--report", type=Path, default=Path("iesd-demo.html"), metavar="FILE", help="the HTML report"
    )

    init = commands.add_parser("init", help="write a commented site file from a template")
    init.add_argument(
        "site", type=Path, nargs="?", default=Path("site.toml"), metavar="SITE", help="default site.toml"
    )
    init.add_argument("--template", choices=TEMPLATES, default="campus")
    init.add_argument("--sample", type=Path, metavar="CSV", help="also write generated series to try it on")

    plan = command("plan", "make one plan from files", json=True)
    _add_plan_inputs(plan)
    plan.add_argument(
        "--from", dest="start", type=_time, metavar="TIME", help=f"the start, {TIME_HELP}; else the first row"
    )
    plan.add_argument("--report", type=Path, metavar="FILE", help="also write an HTML report")
    add_file_options(plan)

    nominate = command("nominate", "plan through a day, and print its net import as CSV", json=True)
    nominate.add_argument("--day", type=_day, required=True, metavar="DATE", help="local, such as 2027-01-31")
    nominate.add_argument(
        "--supply", metavar="NAME", help="by default, the one with commitments, or the grid"
    )
    nominate.add_argument(
        "--store", nargs="?", const="", metavar="COMMITMENT", help="store it as the series that this follows"
    )
    nominate.add_argument("--at", type=_time, metavar="TIME", help=f"plan as of this time, {TIME_HELP}")
    nominate.add_argument("--forecast", type=Path, metavar="FILE", help="series; else from the database")
    nominate.add_argument("--state", type=Path, metavar="JSON", help="with --forecast: the plant's state")
    add_file_options(nominate)

    run = command("run", "run the service for one or more sites", site=False)
    run.add_argument("sites", type=Path, nargs="+", metavar="SITE", help="site files, in TOML")
    run.add_argument("--once", action="store_true", help="run one cycle and end")
    run.add_argument("--at", type=_time, metavar="TIME", help=f"with --once: the cycle's time, {TIME_HELP}")

    ingest = command("ingest", "load series into the site's database", json=True)
    ingest.add_argument("file", type=Path, metavar="FILE", help="series, as CSV or a workbook")
    ingest.add_argument("--kind", choices=["forecast", "actual", "telemetry"], default="forecast")
    ingest.add_argument("--dry-run", action="store_true", help="show what was understood and store nothing")
    add_file_options(ingest)

    check = command("check", "validate the site file, then look at each link, feed and input")
    check.add_argument("--at", type=_time, metavar="TIME", help=f"look as of this time, {TIME_HELP}")
    check.add_argument("--strict", action="store_true", help="exit with 1 if an input needs attention")
    check.add_argument(
        "--database",
        action="store_true",
        help="instead, try each kind of request on the database, in a scratch measurement",
    )
    check.add_argument(
        "--notify", action="store_true", help="instead, send a test to each address of [notify]"
    )

    points = command("points", "list the points that a site needs or could use, to commission its PLC")
    points.add_argument(
        "--format", choices=["csv", "toml"], default="csv", help="a list, or a [links] table; default csv"
    )
    points.add_argument(
        "--protocol", choices=["modbus", "opcua", "bacnet"], default="modbus", help="default modbus"
    )
    points.add_argument("--link", default="plc", metavar="NAME", help="the link's name; default plc")
    points.add_argument("--host", default="127.0.0.1", help="the PLC's address; default 127.0.0.1")
    points.add_argument("--port", type=int, help="by default the protocol's usual one")

    fetch = command("fetch", "ask the site's feeds once; with --from, for history", json=True)
    _add_span(fetch)

    hold = command("hold", "keep a device on or off until a time, release it, or list the holds")
    hold.add_argument("device", nargs="?", metavar="DEVICE")
    hold.add_argument("state", nargs="?", choices=["on", "off", "release"])
    hold.add_argument(
        "--from", dest="start", type=_time, metavar="TIME", help="a later start; by default now"
    )
    hold.add_argument("--until", type=_time, metavar="TIME", help=TIME_HELP)
    hold.add_argument(
        "--local-control", choices=["on", "off"], help="hand the whole plant to local control, or back"
    )
    hold.add_argument("--reason", default="", metavar="TEXT", help="kept in the event history")

    alarms = command("alarms", "list the standing alarms, worst first, or acknowledge them", json=True)
    alarms.add_argument("--acknowledge", "--ack", metavar="WHICH", help="an alarm's code, its device, or all")
    alarms.add_argument("--reason", default="", metavar="TEXT", help="kept in the event history")

    commands.add_parser("password", help="ask for a password, and print its hash for an operator's table")

    replay = command("replay", "show what a past cycle knew, and solve it again", json=True)
    replay.add_argument("--at", type=_time, required=True, metavar="TIME", help=TIME_HELP)

    ledger = command("ledger", "print what was booked, as CSV; by default all of it", json=True)
    _add_span(ledger)
    ledger.add_argument("--by", choices=["step", "day", "month", "year"], default="day", help="default day")
    ledger.add_argument("--revisions", action="store_true", help="list the corrections")
    instead = ledger.add_mutually_exclusive_group()
    instead.add_argument("--report", type=Path, metavar="FILE", help="write a statement, in HTML")
    instead.add_argument(
        "--verify", action="store_true", help="work each figure out again; exit with 1 if any differs"
    )
    ledger.add_argument(
        "--update-saving", action="store_true", help="first work out the saving, as the service does daily"
    )

    rebook = command("rebook", "read a span's meters and prices again, and correct the ledger", json=True)
    _add_span(rebook, required=True)
    rebook.add_argument("--reason", required=True, metavar="TEXT", help="kept with each correction")
    rebook.add_argument("--dry-run", action="store_true", help="show the difference and store nothing")
    rebook.add_argument(
        "--present-tariffs",
        action="store_true",
        help="take the site file's tariffs and factors, not each step's own",
    )

    close = command("close", "seal the ledger up to a time, and print a digest", json=True)
    close.add_argument("--until", type=_time, required=True, metavar="TIME", help=f"the end, {TIME_HELP}")

    backtest = command(
        "backtest", "replay history in closed loop, against a rule and perfect foresight", json=True
    )
    backtest.add_argument(
        "--data",
        type=Path,
        metavar="FILE",
        help="what happened, as CSV or a workbook; else from the database",
    )
    _add_span(backtest)
    backtest.add_argument(
        "--forecast", choices=["perfect", "builtin"], default="builtin", help="default builtin"
    )
    backtest.add_argument(
        "--plant", choices=["ideal", "lagging", "imperfect"], default="ideal", help="default ideal"
    )
    backtest.add_argument(
        "--seed", type=int, default=0, metavar="N", help="of that plant's faults; default 0"
    )
    backtest.add_argument(
        "--vary",
        action="append",
        default=[],
        metavar="KEY=A,B,C",
        help="compare these values of a setting; if repeated, every combination",
    )
    backtest.add_argument(
        "--investment",
        action="append",
        default=[],
        metavar="A,B,C",
        help="what each value of a --vary costs to buy, for the payback time",
    )
    backtest.add_argument(
        "--jobs", type=int, metavar="N", help="run pieces of the span, or variants, on N workers at once"
    )
    backtest.add_argument("--report", type=Path, metavar="FILE", help="where to write the HTML report")
    add_file_options(backtest)

    study = command("study", "run the paper's five scenarios and its sweeps", json=True)
    _add_plan_inputs(study)
    study.add_argument("--out", type=Path, metavar="FOLDER", help="where to write the report, CSV and JSON")
    add_file_options(study)

    simulate = command(
        "simulate", "play a site's plant and forecast service in real time, on generated series"
    )
    simulate.add_argument(
        "--history-days", type=int, default=3, metavar="DAYS", help="filled in first; default 3"
    )
    simulate.add_argument(
        "--meter-late-s", type=int, default=0, metavar="S", help="its meters show what was so long ago"
    )
    simulate.add_argument(
        "--load-step-kw", type=float, default=0, metavar="KW", help="electric load that comes and goes"
    )
    simulate.add_argument(
        "--watchdog-s",
        type=float,
        default=120,
        metavar="S",
        help="of the PLC that it plays for a Modbus or BACnet link; default 120",
    )

    stress = command("stress", "rehearse a site under random faults, in simulated time", json=True)
    stress.add_argument("--runs", type=int, default=10, metavar="N", help="default 10")
    stress.add_argument("--hours", type=float, default=8, metavar="H", help="of each run; default 8")
    stress.add_argument("--seed", type=int, default=0, metavar="S", help="run i uses seed S + i; default 0")
    stress.add_argument(
        "--data", type=Path, metavar="FILE", help="the site's history, as CSV or a workbook; else generated"
    )
    stress.add_argument("--report", type=Path, metavar="FILE", help="also write an HTML report")
    add_file_options(stress)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    arguments = build_parser().parse_args(argv)
    # Only now, since these take a second to import, and `--help` needs neither.
    from daemon import logs
    from daemon.database.base import DatabaseError

    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may hold letters that the terminal's encoding lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    logs.configure(logging.INFO if arguments.command in ("run", "simulate") else logging.ERROR)
    try:
        code: int = import_module(f"daemon.commands.{arguments.command}").main(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except (InputError, PlanningError, DatabaseError, OSError) as error:
        for line in logs.redacted(str(error)).splitlines():
            print(f"iesd: {line}", file=sys.stderr)
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except KeyboardInterrupt:
        return 130
    return code

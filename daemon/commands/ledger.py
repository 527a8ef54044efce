"""`iesd ledger`: the ledger's figures as CSV, JSON or a statement, its corrections, or its verification."""

from argparse import Namespace
from collections.abc import Iterator

from daemon.commands.common import print_json, print_notes, settings_of
from daemon.commands.ledger_common import print_csv, seal_json, span_of, stored_ledger
from daemon.database.base import FOREVER
from daemon.ledger.archive.reader import stored_seals
from daemon.ledger.archive.savings import stored_saving
from daemon.ledger.commands.export import Line, Row, grouped, lines, local_iso, revision_row, row
from daemon.ledger.commands.stored_ledger import StoredLedger
from daemon.ledger.commands.verification import verify
from ies_model.core.calendar import iso
from ies_model.errors import InputError

REVISION_COLUMNS = (
    *("start", "revision", "at", "cause", "reason", "basis.before", "basis.after"),
    *("figure", "before", "after", "change"),
)


def main(arguments: Namespace) -> int:
    settings = settings_of(arguments)
    start, end = span_of(arguments, settings)
    with stored_ledger(settings) as ledger:
        if arguments.verify:
            return _verify(ledger, start or 0, end or FOREVER, arguments.json)
        if ledger.is_empty:
            if start is None or end is None:
                raise InputError(f"{_holds_nothing(ledger)}; check the site's name and its store")
            print_notes([_holds_nothing(ledger)])
        steps = list(lines(ledger, start or ledger.start, end or ledger.end))
        if not steps:
            booked = (
                "" if ledger.is_empty else f"; the ledger covers {iso(ledger.start)} to {iso(ledger.end)}"
            )
            raise InputError(f"no step that has ended starts in this span{booked}")
        if arguments.update_saving:
            _update_saving(ledger)
        if arguments.report:
            _write_statement(ledger, steps, arguments)
        if arguments.json:
            _print_json(ledger, steps, arguments)
        elif arguments.revisions:
            print_csv(
                [change for revision in _revisions(ledger, steps) for change in _by_figure(revision)],
                REVISION_COLUMNS,
            )
        elif not arguments.report:
            print_csv(
                [
                    period | {"adjustment": period["adjustment"] or {}}
                    for period in _rows(ledger, steps, arguments)
                ]
            )
    return 0


def _rows(ledger: StoredLedger, steps: list[Line], arguments: Namespace) -> list[Row]:
    zone = ledger.settings.zone
    return [row(period, zone) for period in grouped(steps, arguments.by, zone)]


def _revisions(ledger: StoredLedger, steps: list[Line]) -> list[Row]:
    revisions = ledger.archive.revisions(steps[0].start, steps[-1].end)
    return [revision_row(revision, ledger.settings.zone) for revision in revisions]


def _by_figure(revision: Row) -> Iterator[Row]:
    """A row for each figure that a revision changes, or one row if it changes none."""
    shared = {key: value for key, value in revision.items() if key != "changes"}
    for figure, change in revision["changes"].items():
        yield shared | {"figure": figure, **change, "change": change["after"] - change["before"]}
    if not revision["changes"]:
        yield shared


def _print_json(ledger: StoredLedger, steps: list[Line], arguments: Namespace) -> None:
    settings = ledger.settings
    saving = stored_saving(ledger.archive, steps[0].start, steps[-1].end)
    content = {
        "site": settings.name,
        "currency": settings.currency,
        "timezone": settings.timezone,
        "by": arguments.by,
        "rows": _rows(ledger, steps, arguments),
        "total": row(steps, settings.zone),
        "seals": [seal_json(seal, settings) for seal in stored_seals(ledger.archive)],
        "saving": saving._asdict() if saving else None,
    }
    print_json(content | ({"revisions": _revisions(ledger, steps)} if arguments.revisions else {}))


def _update_saving(ledger: StoredLedger) -> None:
    from daemon.simulation.saving_to_date import update_saving

    if ledger.settings.baseline_rule == "none":
        raise InputError('--update-saving needs a rule, but baseline_rule is "none"')
    update_saving(ledger)


def _write_statement(ledger: StoredLedger, steps: list[Line], arguments: Namespace) -> None:
    from daemon.report.page import write
    from daemon.report.statement import statement_page

    write(statement_page(ledger, steps), arguments.report)
    print_notes([f"Statement: {arguments.report}"])


def _verify(ledger: StoredLedger, start: int, end: int, as_json: bool) -> int:
    """Recompute the ledger from its evidence, print the differences, and return the exit code."""
    settings = ledger.settings
    report = verify(ledger, start, end)
    if report.findings and ledger.has_changed():  # a service was in the middle of a write
        report = verify(StoredLedger(settings, ledger.archive.database), start, end)
    found = report.findings
    if ledger.is_empty and not found:
        raise InputError(f"{_holds_nothing(ledger)}; check the site's name and its store")
    if as_json:
        differences = [
            finding._asdict() | {"time": local_iso(finding.time, settings.zone)} for finding in found
        ]
        print_json(
            {
                "ok": not found,
                "seals": [seal_json(seal, settings) for seal in report.seals],
                "differences": differences,
                "steps": report.steps,
                "unchecked_steps": report.unchecked_steps,
            }
        )
        return int(bool(found))
    for seal in report.seals:
        print(f"Sealed from {iso(seal.start)} to {iso(seal.until)}, {seal.steps} steps: {seal.digest}")
    if not report.seals:
        print("Nothing is sealed here; see `iesd close`.")
    for finding in found:
        print(finding)
    why = ", since their entries or terms are not on record" if report.unchecked_steps else ""
    print(f"{report.unchecked_steps} of {report.steps} steps could not be checked{why}.")
    if found:
        print(f"Differences: {len(found)}")
    elif report.unchecked_steps:
        print("No difference was found in what could be checked.")
    else:
        print("Every figure follows from its evidence.")
    return int(bool(found))


def _holds_nothing(ledger: StoredLedger) -> str:
    return f"{ledger.archive.database.description} holds no ledger of {ledger.settings.name}"

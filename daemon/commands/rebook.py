"""`iesd rebook`: read a span's meters and prices again, and correct the ledger."""

from argparse import Namespace
from collections import defaultdict

from daemon.commands.common import print_json, print_notes, print_table, settings_of
from daemon.commands.ledger_common import span_of, stored_ledger
from daemon.ledger.archive.reader import stored_seals
from daemon.ledger.commands.export import revision_row
from daemon.ledger.commands.rebooking import Rebooking, rebooking
from daemon.ledger.records.figures import Change, flat, summed
from ies_model.errors import InputError


def main(arguments: Namespace) -> int:
    settings = settings_of(arguments)
    reason = arguments.reason.strip()
    start, end = span_of(arguments, settings)
    assert start is not None and end is not None  # both flags are required
    if not reason or not reason.isprintable():
        raise InputError("--reason must say, in a line of text, why the steps are booked again")
    with stored_ledger(settings) as ledger:
        result = rebooking(ledger, start, end, reason, arguments.present_tariffs)
        sealed_until = max((seal.until for seal in stored_seals(ledger.archive)), default=0)
        if not arguments.dry_run:
            result.write(ledger)
    sealed = sum(revision.start < sealed_until for revision in result.revisions)
    print_notes(result.warnings)
    if arguments.json:
        print_json(
            {
                "dry_run": arguments.dry_run,
                "steps": result.steps,
                "added": len(result.added),
                "difference": {
                    name: change.after - change.before for name, change in _difference(result).items()
                },
                "revisions": [revision_row(revision, settings.zone) for revision in result.revisions],
                "warnings": result.warnings,
            }
        )
    else:
        _print_text(result, sealed, arguments.dry_run)
    return 0


def _difference(result: Rebooking) -> dict[str, Change]:
    """Each figure that changes, summed over the steps in which it does."""
    changed: dict[str, list[Change]] = defaultdict(list)
    for revision in result.revisions:
        for name, change in revision.changes.items():
            changed[name].append(change)
    for name, amount in flat(summed(entry.figures for entry in result.added)).items():
        if amount:
            changed[name].append(Change(0, amount))
    return {name: Change(*map(sum, zip(*changes, strict=True))) for name, changes in changed.items()}


def _print_text(result: Rebooking, sealed: int, is_dry_run: bool) -> None:
    if difference := _difference(result):
        rows = [
            [name, f"{before:z,.2f}", f"{after:z,.2f}", f"{after - before:+z,.2f}"]
            for name, (before, after) in difference.items()
        ]
        print_table(["In the steps where it changes", "before", "after", "difference"], rows)
        print()
    following = sum(revision.cause == "earlier step" for revision in result.revisions)
    print(
        f"Steps read again: {result.steps}. Corrected: {len(result.revisions) - following}, "
        f"and {following} after them. Booked for the first time: {len(result.added)}."
    )
    if sealed:
        print(f"Sealed steps among them: {sealed}. Their figures stand, and the change is an adjustment.")
    if is_dry_run:
        print("This was a dry run: nothing was written.")

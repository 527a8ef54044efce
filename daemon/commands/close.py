"""`iesd close`: seal the ledger up to a time, and print the seal's digest."""

from argparse import Namespace

from daemon.commands.common import epoch, local, print_json, print_notes, settings_of
from daemon.commands.ledger_common import seal_json, stored_ledger
from daemon.ledger.commands.closing import close
from daemon.ledger.commands.export import lines, row


def main(arguments: Namespace) -> int:
    settings = settings_of(arguments)
    with stored_ledger(settings) as ledger:
        seal = close(ledger, epoch(arguments.until, settings))
        total = row(list(lines(ledger, seal.start, seal.until)), settings.zone)
    if total["gap_hours"]:
        print_notes([f"{total['gap_hours']:g} hours are sealed as gaps; data for them will be an adjustment"])
    if arguments.json:
        print_json(seal_json(seal, settings) | {"total": total})
        return 0
    print(f"Sealed from {local(seal.start, settings)} to {local(seal.until, settings)} ({settings.timezone})")
    if total["basis"] != "gap":
        print(
            f"{total['emitted_kg']:,.1f} kg CO2, {total['cost']['total']:,.2f} {settings.currency}, "
            f"{total['metered_share']:.1%} metered"
        )
    print(f"Digest: {seal.digest}")
    return 0

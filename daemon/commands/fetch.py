"""`iesd fetch`: asks a site's feeds once, for the days around now or for history."""

import time
from argparse import Namespace
from contextlib import closing

from daemon.commands.common import epoch, local, print_json, print_notes, print_table, settings_of
from daemon.database import open_database
from daemon.feeds.client import Client
from daemon.feeds.provider import Span
from daemon.feeds.schedule import chains, fetch_chain
from daemon.settings import Settings
from ies_model.core.calendar import iso
from ies_model.errors import InputError


def main(arguments: Namespace) -> int:
    settings, now, client = settings_of(arguments), int(time.time()), Client()
    if not settings.feeds:
        raise InputError(f"{arguments.site} has no feed; add a [feeds.<name>] table")
    history = _history(arguments, settings)
    with closing(open_database(settings)) as database:
        tried = [fetch_chain(settings, chain, database, client, now, history) for chain in chains(settings)]
    results = [own for chain in tried for own in chain]
    if arguments.json:
        print_json(
            {
                own.feed: {
                    "series": settings.feeds[own.feed].series,
                    "stored": own.stored,
                    "until": own.until and iso(own.until),
                    "trouble": own.trouble or None,
                }
                for own in results
            }
        )
    else:
        rows = [
            [
                own.feed,
                settings.feeds[own.feed].series,
                "failed" if own.trouble else "ok",
                local(own.until, settings) if own.until else "",
                str(own.stored),
            ]
            for own in results
        ]
        print_table(["feed", "series", "status", "reaches", "values stored"], rows, text_columns=4)
    print_notes(f"{own.feed}: {said}" for own in results for said in (own.trouble, own.note) if said)
    return int(any(chain[-1].trouble for chain in tried))


def _history(arguments: Namespace, settings: Settings) -> Span | None:
    if not arguments.start:
        if arguments.end:
            raise InputError("--to needs --from")
        return None
    span = Span(epoch(arguments.start, settings), epoch(arguments.end, settings))
    if span.end <= span.start:
        raise InputError("--from must come before --to, which is now unless it is given")
    return span

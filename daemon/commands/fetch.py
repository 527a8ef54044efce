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
    settings = settings_of(arguments)
    now = int(time.time())
    if not settings.feeds:
        raise InputError(f"{arguments.site} has no feed; add a [feeds.<name>] table")
    history = _history(arguments, settings)
    client = Client(announce_wait=lambda text: print_notes([text])) if history else Client()
    with closing(open_database(settings)) as database:
        by_chain = [
            fetch_chain(settings, chain, database, client, now, history) for chain in chains(settings)
        ]
    results = [result for chain in by_chain for result in chain]
    if arguments.json:
        print_json(
            {
                result.feed: {
                    "series": settings.feeds[result.feed].series,
                    "stored": result.stored,
                    "until": result.until and iso(result.until),
                    "trouble": result.trouble or None,
                }
                for result in results
            }
        )
    else:
        rows = [
            [
                result.feed,
                settings.feeds[result.feed].series,
                "failed" if result.trouble else "ok",
                local(result.until, settings) if result.until else "",
                str(result.stored),
            ]
            for result in results
        ]
        print_table(["feed", "series", "status", "reaches", "values stored"], rows, text_columns=4)
    print_notes(
        f"{result.feed}: {text}" for result in results for text in (result.trouble, result.note) if text
    )
    return int(any(chain[-1].trouble for chain in by_chain))


def _history(arguments: Namespace, settings: Settings) -> Span | None:
    """The span of `--from` and `--to`, or None to fetch the days around now."""
    if not arguments.start:
        if arguments.end:
            raise InputError("--to needs --from")
        return None
    span = Span(epoch(arguments.start, settings), epoch(arguments.end, settings))
    if span.end <= span.start:
        raise InputError("--from must come before --to, which is now unless it is given")
    return span

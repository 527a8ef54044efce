"""What the commands share."""

import getpass
import json
import os
import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import track
from rich.table import Table

from daemon.commands.systemd_unit import overrides_for
from daemon.settings import Settings
from daemon.settings.local_time import epoch_of
from daemon.settings.site_file import load_settings
from ies_model.errors import InputError
from ies_model.site import Site

T = TypeVar("T")


def settings_of(arguments: Namespace) -> Settings:
    return load_settings(arguments.site, overrides_for(arguments.site, arguments.set))


def user_name() -> str:
    """Who runs the command, for the event history."""
    try:
        return os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return f"user {os.getuid()}"


def epoch(time: datetime | None, site: Site) -> int:
    """A time from the command line in epoch seconds, by default now. Without an offset it is local time."""
    return epoch_of(time or datetime.now(UTC), site)


def local(time: float, site: Site, pattern: str = "%Y-%m-%d %H:%M") -> str:
    """Epoch seconds as text in the site's time zone."""
    return datetime.fromtimestamp(int(time), site.zone).strftime(pattern)


def progress(items: Sequence[T], doing: str) -> Iterator[T]:
    """Yield the items, and show progress on standard error: a bar on a terminal, else a line each quarter."""
    if sys.stderr.isatty():
        yield from track(items, doing, console=Console(stderr=True), transient=True)
        return
    for done, item in enumerate(items, 1):
        yield item
        if done * 4 // len(items) > (done - 1) * 4 // len(items):
            print(f"{doing}: {done} of {len(items)}", file=sys.stderr)


def print_json(content: Any) -> None:
    print(json.dumps(content, allow_nan=False))


def print_notes(notes: Iterable[str]) -> None:
    """Print to standard error, so that standard output holds only the result."""
    for note in notes:
        print(note, file=sys.stderr)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> None:
    """Print a table whose first `text_columns` are text and the rest numbers. Nothing is cut to fit."""
    table = Table(box=None, pad_edge=False, padding=(0, 1))
    for index, header in enumerate(headers):
        table.add_column(header, justify="left" if index < text_columns else "right", no_wrap=True)
    for row in rows:
        table.add_row(*row)
    Console(markup=False, emoji=False, highlight=False, width=100_000).print(table)


def check_writable(path: Path) -> None:
    """Refuse a report path now, and not after a long run."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.open("ab").close()
    except OSError as error:
        raise InputError(
            f"{path} cannot be written: {error.strerror}; choose another with --report"
        ) from None

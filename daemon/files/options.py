"""The command-line options for reading a file. `iesd --help` loads this, so it imports nothing heavy."""

import argparse
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, Self

from ies_model.errors import InputError


class AmbiguityError(InputError):
    """A refusal that an option may settle. `choices` says for each option, as typed, when it is right."""

    def __init__(self, problem: str, choices: Mapping[str, str], remedy: str = "") -> None:
        super().__init__(problem)
        self.choices, self.remedy = choices, remedy


@dataclass(frozen=True)
class ReadOptions:
    """What the user says about a file. Whatever is left unset is detected from the file."""

    columns: Mapping[str, str] = field(default_factory=dict)  # series -> header
    units: Mapping[str, str] = field(default_factory=dict)  # series -> its unit in the file
    counters: tuple[str, ...] = ()
    per_interval: tuple[str, ...] = ()
    time_columns: tuple[str, ...] = ()
    timezone: str | None = None
    stamps: Literal["start", "end"] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal["point", "comma"] | None = None
    encoding: str | None = None
    sheet: str | None = None

    @classmethod
    def from_arguments(cls, arguments: argparse.Namespace) -> Self:
        return cls(
            columns=_by_series("--column", "HEADER", arguments.column),
            units=_by_series("--unit", "UNIT", arguments.unit),
            counters=tuple(name.strip().lower() for name in arguments.counter),
            per_interval=tuple(name.strip().lower() for name in arguments.per_interval),
            time_columns=tuple(arguments.time_column),
            timezone=arguments.timezone,
            stamps=arguments.stamps,
            date_order=arguments.date_order,
            decimal=arguments.decimal,
            encoding=arguments.encoding,
            sheet=arguments.sheet,
        )

    def with_option(self, option: str) -> Self:
        """These options and one more, as it is typed: `--stamps end`."""
        add_arguments(parser := argparse.ArgumentParser())
        added = self.from_arguments(parser.parse_args(["=".join(shlex.split(option))]))
        key, value = next((key, value) for key, value in vars(added).items() if value)
        if isinstance(value, dict | tuple):
            value = getattr(self, key) | value if isinstance(value, dict) else getattr(self, key) + value
        return replace(self, **{key: value})


def add_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("reading the file", "Needed only where the file does not say.")
    for flag, metavar, meaning in (
        ("--column", "SERIES=HEADER", "read this column, or column #N, as the series"),
        ("--unit", "SERIES=UNIT", "the unit in the file: W, kW, MW, kWh, ..., or none to convert nothing"),
        ("--counter", "SERIES", "the series is a meter's running total"),
        ("--per-interval", "SERIES", "the series is the energy in each interval"),
        ("--time-column", "HEADER", "the column with the time, or those with the date and the time"),
    ):
        group.add_argument(flag, metavar=metavar, action="append", default=[], help=f"{meaning} (repeatable)")
    group.add_argument("--timezone", metavar="ZONE", help="zone of stamps with no offset; default the site's")
    group.add_argument("--stamps", choices=["start", "end"], help="the end of its interval a stamp marks")
    group.add_argument("--date-order", choices=["dmy", "mdy", "ymd"], help="how to read 01/02/03")
    group.add_argument("--decimal", choices=["point", "comma"], help="the decimal mark")
    group.add_argument("--encoding", metavar="NAME", help="the text encoding, such as cp1250 or gbk")
    group.add_argument("--sheet", metavar="NAME", help="the sheet of an xlsx workbook")


def _by_series(flag: str, metavar: str, pairs: list[str]) -> dict[str, str]:
    """Parse the SERIES=VALUE pairs of a repeated flag."""
    values: dict[str, str] = {}
    for pair in pairs:
        series, _, value = (part.strip() for part in pair.partition("="))
        if not series or not value:
            raise InputError(f"{flag} {pair!r}: write it as {flag} SERIES={metavar}")
        if values.setdefault(series.lower(), value) != value:
            raise InputError(f"{flag} is given twice for {series!r}; keep one")
    return values

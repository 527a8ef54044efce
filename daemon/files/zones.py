"""Converts wall-clock times to UTC, including the hours that daylight saving time skips and repeats."""

import re
from dataclasses import dataclass
from datetime import UTC, timedelta, timezone, tzinfo
from enum import IntEnum
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from daemon.files.options import AmbiguityError
from daemon.files.stamps import Stamps, Times
from ies_model.errors import InputError

_HOURS_EAST = {
    **dict.fromkeys(["Z", "UT", "UTC", "GMT", "WET"], 0),
    **dict.fromkeys(["CET", "MEZ", "BST", "WEST"], 1),
    **dict.fromkeys(["CEST", "MESZ", "EET"], 2),
    **{"EEST": 3, "JST": 9, "KST": 9, "AWST": 8, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
    **{"EDT": -4, "EST": -5, "CDT": -5, "CST": -6, "MDT": -6, "MST": -7, "PDT": -7, "PST": -8},
}
# In a header these stand for the region's clock, summer time included.
_REGIONS = {
    "CET|CEST|MEZ|MESZ": "Europe/Brussels",
    "EET|EEST": "Europe/Athens",
    "WET|WEST": "Europe/Lisbon",
    "BST": "Europe/London",
    "EDT|EPT": "America/New_York",
    "CDT|CPT": "America/Chicago",
    "PDT|PPT": "America/Los_Angeles",
}
# PVGIS and the German weather service write UTC, and do not say so.
_ALWAYS_UTC = re.compile(r"\b(?:PVGIS|MESS_DATUM)\b")
END_STAMPS = {"--stamps end": "if each stamp ends its interval"}


@dataclass(frozen=True)
class Zone:
    """The time zone in which stamps with no offset are read, and how sure that choice is."""

    info: tzinfo
    site: tzinfo
    source: str  # where it came from, for the notes
    is_assumed: bool = False  # nothing names a zone, so it is the site's
    is_followed: bool = False  # the file's rows show one of its clock changes


class RowContent(IntEnum):
    """What a row holds: only empty cells, nothing but zeros, or at least one other value."""

    EMPTY = 0
    ZERO = 1
    VALUE = 2


def choose_zone(option: str | None, header: str, titles: list[str], site_name: str) -> Zone:
    """The zone that --timezone, the time column's header or a title names, in that order; else the site's."""
    site = _named_zone(site_name)
    if option:
        return Zone(_named_zone(option), site, "as --timezone says")
    if stated := stated_zone(header):
        return Zone(stated, site, "as the header says")
    for title in titles:
        # "Exported 2024-01-15 10:00 UTC" says nothing about the rows.
        about_rows = re.search(r"(?i)zone|\btimes?(stamps?)? (are|in|reference)\b|zeit(en|angaben)", title)
        about_column = re.search(rf"\b{re.escape(header)} in \S+", title)  # "local_time in Asia/Tokyo"
        text = about_column[0] if about_column else title
        if (about_column or about_rows) and (stated := stated_zone(text)):
            return Zone(stated, site, "as the title says")
    if source := _ALWAYS_UTC.search(" ".join([header, *titles])):
        return Zone(UTC, site, f"as in all files with {source[0]}; --timezone changes that")
    return Zone(site, site, "the site's zone; --timezone changes that", is_assumed=True)


def _named_zone(name: str) -> tzinfo:
    if name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if re.search(r"^(UTC|GMT)?[+-]", name.upper()) and (offset := _offset(name)) is not None:
        return timezone(offset)
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"unknown zone {name!r}; --timezone takes Europe/Berlin, UTC or UTC+1") from None


def stated_zone(text: str) -> tzinfo | None:
    """The zone that a header or title names: as a region, an offset or an abbreviation. Otherwise None."""
    if bare := re.fullmatch(r"Zone: ([+-]?\d{1,5}(?:\.\d+)?)", text):
        east = float(bare[1])  # weather services give hours or seconds
        east_s = east * 3600 if abs(east) <= 14 else east
        return timezone(timedelta(seconds=east_s)) if east_s % 900 == 0 and abs(east_s) <= 14 * 3600 else None
    for name in re.findall(r"\b[A-Z][a-z]+/[A-Z]\w+(?:/\w+)?", text):
        try:
            return ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            continue  # "Date/Time"
    text = re.sub(r"(?<=[a-z])(?=[A-Z]{3})|_", " ", text).upper()
    fixed = re.search(r"\b(?:UTC|GMT) ?[+−-]\d[\d:]*", text)
    if fixed and (offset := _offset(fixed[0])) is not None:
        return timezone(offset)
    for names, region in _REGIONS.items():
        if re.search(rf"\b(?:{names})\b", text):
            return ZoneInfo(region)
    name = re.search(r"\b(?:UTC?|GMT|EST|PST|MST|AEST|JST)\b", text)
    return timezone(timedelta(hours=_HOURS_EAST[name[0]])) if name else None


def _offset(text: str) -> timedelta | None:
    text = text.strip("() ").upper()
    if match := re.search(r"([+−-])(\d\d?):?(\d\d)?\b", text):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        if offset > timedelta(hours=14):
            return None
        return offset if match[1] == "+" else -offset
    return timedelta(hours=_HOURS_EAST[text]) if text in _HOURS_EAST else None


def shows_clock_change(wall: Times, step: np.timedelta64, zone: tzinfo) -> bool:
    """Whether the rows leave out the hour that the zone skips, or repeat just the hour that it repeats."""
    hour, second = np.timedelta64(1, "h"), np.timedelta64(1, "s")
    times, counts = np.unique(wall, return_counts=True)
    steps = np.diff(times)
    in_gaps = (times[:-1] + steps / 2)[(steps == step + hour) | ((steps == hour) & (step < hour))]
    twice = times[counts > 1]
    twice = twice[~np.isin(twice - 2 * hour, twice) & ~np.isin(twice + 2 * hour, twice)]
    # A stamp that ends its interval lies just past it.
    gaps, repeats = (pd.DatetimeIndex(np.append(each, each - second)) for each in (in_gaps, twice))
    is_doubled = np.abs(_localize(repeats, zone, True) - _localize(repeats, zone, False)) > second
    return bool(np.isnat(_localize(gaps, zone, True)).any() or is_doubled.any())


def to_utc(stamps: Stamps, zone: Zone, content: NDArray[np.int8], notes: list[str]) -> Times:
    """Convert each stamp to UTC. A row that only pads the hour that the clock skips gives NaT."""
    utc = stamps.wall - _written_offsets(stamps, zone)
    written = ~np.isnat(utc)
    if written.all():
        return utc
    wall = pd.DatetimeIndex(stamps.wall)
    summer, winter = (_localize(wall, zone.info, is_summer) for is_summer in (True, False))
    earlier, later = np.minimum(summer, winter), np.maximum(summer, winter)
    if (conflicts := np.flatnonzero(written & (utc != earlier) & (utc != later))).size:
        raise InputError(
            f"line {stamps.lines[conflicts[0]]} is in {stamps.zones[conflicts[0]].strip()}, but line "
            f"{stamps.lines[~written][0]} has no offset and would be read in {zone.info}; give --timezone"
        )
    notes.append(f"Times with no offset are read in {zone.info}, {zone.source}.")
    days = stamps.wall.astype("datetime64[D]")
    # Some portals write the moment of the change by both clocks: 01:45, 02:00, 03:00, 03:15.
    steps_h = np.diff(stamps.wall) / np.timedelta64(1, "h")
    old_clock = np.flatnonzero(np.isnat(earlier[1:-1]) & (steps_h[:-1] < 1) & (steps_h[1:] == 1)) + 1
    earlier[old_clock] = earlier[old_clock + 1]
    skipped = np.isnat(earlier) & (content != RowContent.EMPTY)
    for day in np.unique(days[skipped]):
        rows = np.flatnonzero(skipped & (days == day))
        # Zeros pad the hour, unless they are just part of a night with no output.
        neighbours = [max(rows[0] - 1, 0), min(rows[-1] + 1, len(days) - 1)]
        stand_out = (content[neighbours] == RowContent.VALUE).all()
        if (content[rows] == RowContent.VALUE).any() or not (stand_out or zone.is_followed):
            problem = f"there are values in the hour that the clock skips on {day} in {zone.info}"
            raise _clock_error(stamps.take(rows), zone, problem, "correct those times, or empty the values")
        notes.append(f"Dropped {len(rows)} zeros that pad the hour that the clock skips on {day}.")
    utc = np.where(written, utc, earlier)
    doubled = (earlier < later) & ~written
    for day in np.unique(days[doubled]):
        rows = np.flatnonzero(doubled & (days == day))
        second = rows[_second_pass(stamps, rows, zone, notes)]
        utc[second] = later[second]
    return utc


def _clock_error(rows: Stamps, zone: Zone, problem: str, remedy: str) -> AmbiguityError:
    """The refusal of rows that do not fit a clock change. A file that shows one is in no fixed zone."""
    seasons = (pd.Timestamp(pd.Timestamp(rows.wall[0]).year, month, 15, tz=zone.info) for month in (1, 7))
    winter = timezone(min(season.utcoffset() or timedelta() for season in seasons))
    choices = {"--timezone UTC": "if the file is in UTC"}
    choices.setdefault(f"--timezone {winter}", "if it keeps winter time all year")
    choices[f"--timezone {zone.info}"] = "if it only lacks an hour"
    first, last = rows.lines.min(), rows.lines.max()
    where = f"line {first}" if first == last else f"lines {first} to {last}"
    return AmbiguityError(f"{where}: {problem}", END_STAMPS if zone.is_followed else choices, remedy)


def _localize(wall: pd.DatetimeIndex, zone: tzinfo, is_summer: bool) -> Times:
    local = wall.tz_localize(zone, ambiguous=np.full(len(wall), is_summer), nonexistent="NaT")
    return local.tz_convert(None).to_numpy("datetime64[us]")


def _written_offsets(stamps: Stamps, zone: Zone) -> NDArray[np.timedelta64]:
    """Each stamp's offset. NaT if it has none, or has an unknown abbreviation for a zone that was named."""
    # CST and IST each name several zones, so the site's own meaning comes first.
    year = pd.Timestamp(stamps.wall[0]).year
    seasons = (pd.Timestamp(year, month, 15, tz=zone.info) for month in (1, 7))
    local = {season.tzname(): season.utcoffset() for season in seasons}
    codes, texts = pd.factorize(stamps.zones)
    offsets = [local.get(text.strip("() ").upper(), _offset(text)) for text in texts]
    for text, offset in zip(texts, offsets, strict=True):
        if text and offset is None and (zone.is_assumed or not text.strip("() ").isalpha()):
            problem = f"line {stamps.lines[stamps.zones == text][0]}: {text.strip()!r} is no known zone"
            raise AmbiguityError(problem, {f"--timezone {zone.info}": "or the zone it means"}, "correct it")
    return np.array(offsets, "timedelta64[us]")[codes]


def _second_pass(stamps: Stamps, rows: NDArray[np.intp], zone: Zone, notes: list[str]) -> NDArray[np.bool_]:
    """Which of the rows in a doubled hour come after the clock went back."""
    wall = stamps.wall[rows]
    back = np.flatnonzero(wall[1:] < wall[:-1])
    repeated = pd.Index(wall).duplicated()
    where = f"the hour from {pd.Timestamp(wall[0]).floor('h'):%Y-%m-%d %H:%M} comes twice in {zone.info}"
    if len(back) or repeated.any():
        second = np.arange(len(rows)) > back[0] if len(back) else repeated
        # The second pass may stand apart, as after its day, but the first must be in its place.
        around = np.setdiff1d(
            np.arange(max(rows[0] - 1, 0), min(rows[~second][-1] + 2, len(stamps.wall))), rows[second]
        )
        if len(back) > 1 or (np.diff(stamps.wall[around]) < np.timedelta64(-1, "h")).any():
            remedy = "put them in the order of measuring, or write their offsets"
            raise _clock_error(stamps.take(rows), zone, f"{where}, and the rows are out of order", remedy)
        notes.append(f"The hour that comes twice on {pd.Timestamp(wall[0]).date()} is read in row order.")
        return second
    hour = np.timedelta64(1, "h")
    before = ((stamps.wall < wall[0]) & (stamps.wall >= wall[0] - hour)).any()
    after = ((stamps.wall > wall[-1]) & (stamps.wall <= wall[-1] + hour)).any()
    steps = np.diff(stamps.wall[max(rows[0] - 2, 0) : rows[-1] + 3])
    if before and after and zone.is_assumed and not zone.is_followed and len(set(steps)) == 1:
        raise _clock_error(stamps.take(rows), zone, f"{where} but once in the file", "add the missing rows")
    is_second = bool(after and not before)
    notes.append(
        f"On line {stamps.lines[rows[0]]}, {where}; it is read as the {'second' if is_second else 'first'}."
    )
    return np.full(len(rows), is_second)

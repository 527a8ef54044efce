"""`iesd ledger`: the ledger as rows by step, day, month or year.

Sealed steps show as they were sealed, and later corrections as an adjustment.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import groupby
from typing import Any, Literal
from zoneinfo import ZoneInfo

from daemon.ledger.archive.points import ENTRIES, SEALED_ENTRIES
from daemon.ledger.archive.reader import Texts, parsed, read_ahead, stored_seals
from daemon.ledger.booking.chain import step_spans
from daemon.ledger.booking.migration import migrated
from daemon.ledger.commands.stored_ledger import StoredLedger
from daemon.ledger.records.entry import Basis, Entry
from daemon.ledger.records.figures import Figures, add, changes, summed
from daemon.ledger.records.revision import Revision
from ies_model.accounts import COST_PARTS
from ies_model.core.calendar import HOUR_S, Settlement, period

Grain = Literal["step"] | Settlement
Row = dict[str, Any]
CARBON_KEYS = (
    "emitted_kg",
    "scope1_kg",
    "scope2_kg",
    "scope2_market_kg",
    "allowance_kg",
    "offset_kg",
    "net_kg",
)
COST_KEYS = (*(part for part in COST_PARTS if part != "penalty"), "total")


@dataclass(frozen=True, slots=True)
class Line:
    """The figures of one step, without its evidence. A step that has no entry is a gap."""

    start: int
    end: int
    is_sealed: bool
    basis: Basis = "gap"
    figures: Figures = field(default_factory=dict)
    adjustment: Figures = field(default_factory=dict)  # the latest figures less the sealed ones
    position_kg: float = 0
    tier: int = 0
    certificate_position: float = 0
    terms: str | None = None
    revision: int = 0
    substituted: tuple[str, ...] = ()  # inputs that were estimated or unknown
    has_inherited: bool = False
    series: dict[str, float] = field(default_factory=dict)  # the values that priced it
    device_totals: dict[str, dict[str, float]] = field(default_factory=dict)  # after it, such as peaks

    @classmethod
    def of(cls, entry: Entry, is_sealed: bool) -> "Line":
        return cls(
            entry.start,
            entry.end,
            is_sealed,
            entry.basis,
            entry.figures,
            position_kg=entry.closing.carbon_kg,
            tier=entry.tier,
            certificate_position=entry.closing.certificates,
            terms=entry.terms,
            revision=entry.revision,
            substituted=(*entry.estimated, *entry.unknown),
            has_inherited=bool(entry.inherited),
            series=entry.series,
            device_totals=entry.closing.devices,
        )

    @property
    def hours(self) -> float:
        return (self.end - self.start) / HOUR_S


def lines(ledger: StoredLedger, start: int, end: int) -> Iterator[Line]:
    """A line for each step that starts in the span and has ended."""
    settings = ledger.settings
    seals = stored_seals(ledger.archive)
    sealed_until = seals[-1].until if seals else 0
    end = min(end, max(ledger.end, settings.step_start(ledger.now)))
    earlier = ledger.archive.head(before=start).entry
    booked_to = max(settings.step_start(start + settings.horizon.step_s - 1), earlier.end if earlier else 0)

    def gaps(until: int) -> Iterator[Line]:
        for first, past in step_spans(settings, booked_to, until):
            yield Line(first, min(past, until), first < sealed_until)

    for line in _booked_lines(ledger, start, end, sealed_until):
        yield from gaps(line.start)
        yield line
        booked_to = line.end
    yield from gaps(end)


def _booked_lines(ledger: StoredLedger, start: int, end: int, sealed_until: int) -> Iterator[Line]:
    """A line for each entry in the span: as sealed if it is, with its adjustment."""

    def latest_and_sealed(first: int, past: int) -> tuple[Texts, Texts]:
        latest = ledger.archive.texts(ENTRIES, "entry", first, past)
        sealed = ledger.archive.texts(SEALED_ENTRIES, "entry", first, past) if first < sealed_until else {}
        return latest, sealed

    for latest, sealed in read_ahead(latest_and_sealed, max(start, ledger.start), min(end, ledger.end)):
        for time in sorted(latest.keys() | sealed.keys()):
            text = latest.get(time) or sealed[time]
            entry = migrated(parsed(Entry, text, ENTRIES, time), ledger.terms)
            if time >= sealed_until or sealed.get(time) == text:
                yield Line.of(entry, time < sealed_until)
                continue
            line = Line(entry.start, entry.end, True)  # booked only after the seal
            if time in sealed:
                line = Line.of(parsed(Entry, sealed[time], SEALED_ENTRIES, time), True)
            adjustment: Figures = {}
            if changes(line.figures, entry.figures):
                add(adjustment, entry.figures)
                add(adjustment, line.figures, -1)
            yield replace(line, adjustment=adjustment)


def grouped(steps: Iterable[Line], by: Grain, zone: ZoneInfo) -> Iterator[list[Line]]:
    """The lines of each row."""
    if by == "step":
        return ([line] for line in steps)
    return (list(group) for _, group in groupby(steps, lambda line: period(line.start, by, zone)))


def row(steps: list[Line], zone: ZoneInfo) -> Row:
    """One row of the export: the sums over the booked steps, and the positions after the last.

    If no step is booked, the amounts are None.
    """
    booked = [line for line in steps if line.basis != "gap"]
    last = booked[-1] if booked else None
    hours = sum(line.hours for line in steps)
    figures = booked[0].figures if len(booked) == 1 else summed(line.figures for line in booked)
    absent_cost = 0.0 if booked else None
    bases = {line.basis for line in steps}
    certificates, cost = figures.get("certificates", {}), figures.get("cost", {})
    return {
        "start": local_iso(steps[0].start, zone),
        "end": local_iso(steps[-1].end, zone),
        "basis": bases.pop() if len(bases) == 1 else "mixed",
        "hours": hours,
        "gap_hours": sum(line.hours for line in steps if line.basis == "gap"),
        "metered_share": sum(line.hours for line in booked if line.basis == "metered") / hours,
        "sealed_share": sum(line.hours for line in steps if line.is_sealed) / hours,
        **{key: figures.get(key) for key in CARBON_KEYS},
        "position_kg": last.position_kg if last else None,
        "tier": last.tier if last else None,
        "certificates": {
            "earned": certificates.get("earned"),
            "owed": certificates.get("owed"),
            "position": last.certificate_position if last else None,
        },
        "cost": {key: cost.get(key, absent_cost) for key in COST_KEYS},
        **{key: figures.get(key, {}) for key in ("supplies", "chp", "imbalance_kwh")},
        "adjustment": summed(line.adjustment for line in steps) or None,
    }


def revision_row(revision: Revision, zone: ZoneInfo) -> Row:
    return {
        "start": local_iso(revision.start, zone),
        "revision": revision.number,
        "at": local_iso(revision.at, zone),
        "cause": revision.cause,
        "reason": revision.reason,
        "basis": dict(zip(("before", "after"), revision.basis, strict=True)),
        "changes": {name: change._asdict() for name, change in revision.changes.items()},
    }


def local_iso(time: int, zone: ZoneInfo) -> str:
    """The time in ISO 8601 and in the site's zone, so that a month starts on its first day."""
    return datetime.fromtimestamp(time, zone).isoformat().replace("+00:00", "Z")

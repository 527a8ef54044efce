"""Amounts by name, nested as in the export: {"emitted_kg": 90, "cost": {"energy": 30, "total": 39}}."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from daemon.ledger.records.evidence import is_same

Figures = dict[str, Any]


class Change(NamedTuple):
    """One figure before and after a correction."""

    before: float
    after: float


def flat(figures: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The nested figures as one mapping, keyed like `cost.energy`."""
    found = {}
    for name, value in figures.items():
        if isinstance(value, dict):
            found.update(flat(value, f"{prefix}{name}."))
        else:
            found[prefix + name] = value
    return found


def add(total: Figures, figures: Figures, sign: int = 1) -> None:
    """Adds the figures to `total` in place, or subtracts them if `sign` is -1."""
    for name, value in figures.items():
        if isinstance(value, dict):
            add(total.setdefault(name, {}), value, sign)
        else:
            total[name] = total.get(name, 0.0) + sign * value


def summed(parts: Iterable[Figures]) -> Figures:
    total: Figures = {}
    for figures in parts:
        add(total, figures)
    return total


def changes(before: Figures, after: Figures) -> dict[str, Change]:
    """The figures that differ. One that is absent is zero."""
    old, new = flat(before), flat(after)
    pairs = {name: Change(old.get(name, 0.0), new.get(name, 0.0)) for name in old | new}
    return {name: change for name, change in pairs.items() if not is_same(*change)}

"""The baseline's points in the database: what a simple rule would have cost, beside what was booked.

They are an estimate and no part of the accounts. So they are neither sealed nor verified, and are worked out
again when the ledger changes.
"""

from typing import NamedTuple

from daemon.ledger.archive.reader import Archive

BASELINE = "baseline"  # a point for each booked step
BASELINE_MONTHS = "baseline_month"  # where the rule's plant stood at the end of each month
SUMMED_FIELDS = ("cost", "saving", "demand_charge_saving", "saving_kg", "hours", "compared_hours")


class Saving(NamedTuple):
    """What iesd has saved against the baseline rule in some span. A loss is negative."""

    baseline_cost: float
    cost: float
    demand_charge: float  # the part of `cost` that comes from demand charges
    emitted_kg: float
    hours: float  # that have been worked out
    compared_hours: float  # in the others, no saving is counted
    rules: tuple[str, ...]


def stored_saving(archive: Archive, start: int, end: int) -> Saving | None:
    """The saving over the steps that start in this span. None if none of them has been worked out."""
    queries = [archive.query(BASELINE, field, start, end) for field in ("rule", *SUMMED_FIELDS)]
    rules, *columns = (
        [value for rows in series for _, value in rows] for series in archive.database.read(queries)
    )
    if not rules:
        return None
    compared_rules = [rule for rule, hours in zip(rules, columns[-1], strict=False) if hours]
    baseline_cost, cost, demand_charge, emitted_kg, hours, compared_hours = map(sum, columns)
    return Saving(
        baseline_cost,
        cost,
        demand_charge,
        emitted_kg,
        hours,
        compared_hours,
        tuple(dict.fromkeys(compared_rules)),
    )

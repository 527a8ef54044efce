"""Demand charges in a span that covers only a part of their billing periods.

A run is billed a whole period's charge for its peak, however short it is. Over a few days, that would drown
the running cost.
"""

from typing import NamedTuple

import numpy as np

from daemon.simulation.score import Score
from ies_model.core.base import Array
from ies_model.core.window import Window
from ies_model.devices.demand_charge import Peak
from ies_model.site import Site

YEAR_HOURS = 8760
SMALL_SHARE = 0.5  # a span that is shorter than this share of a period is a small part of it


class SpanCharge(NamedTuple):
    """One demand charge in one run."""

    supply: str
    peak: Peak
    peak_kw: float  # the highest mean of a step
    step_costs: Array
    span_cost: float  # each period's charge × the share of that period that the span covers
    covered_periods: float  # the span's length, in periods

    @property
    def is_partial(self) -> bool:
        return self.covered_periods < SMALL_SHARE


def span_charges(site: Site, run: Score, window: Window) -> list[SpanCharge]:
    """The run's demand charges, one by one."""
    charges = []
    for name, supply in site.connections.items():
        import_kw = run.fields[name]["import_kw"]
        for peak in (*supply.peaks, *supply.rebates):
            periods = peak.periods(window)
            covered = periods.holds_step @ window.hours / np.maximum(periods.hours, 1)
            costs = peak.step_costs(import_kw, window.of(name))
            peak_kw = float((import_kw * peak.charge.counts(window)).max())
            span_cost = float(covered @ periods.holds_step @ costs)
            charges.append(SpanCharge(name, peak, peak_kw, costs, span_cost, float(covered.sum())))
    # With data that is finer than the step, the run was billed on higher peaks than its steps' means.
    by_steps = sum(float(charge.step_costs.sum()) for charge in charges)
    scale = float(run.cost_parts["demand_charge"].sum()) / by_steps if by_steps else 1.0
    return [
        charge._replace(step_costs=scale * charge.step_costs, span_cost=scale * charge.span_cost)
        for charge in charges
    ]


def partial_charges(site: Site, run: Score, window: Window) -> list[SpanCharge]:
    """The run's demand charges of whose periods the span is a small part."""
    return [charge for charge in span_charges(site, run, window) if charge.is_partial]


def running_costs(site: Site, run: Score, window: Window) -> Array:
    """Each step's cost without those charges."""
    return np.asarray(
        run.step_costs - sum(charge.step_costs for charge in partial_charges(site, run, window))
    )


def yearly_cost(site: Site, run: Score, window: Window) -> float:
    """What a year of such spans would cost, with each demand charge paid once in each of its periods."""
    span_cost = run.cost + sum(
        charge.span_cost - float(charge.step_costs.sum()) for charge in span_charges(site, run, window)
    )
    return span_cost * YEAR_HOURS / float(window.hours.sum())

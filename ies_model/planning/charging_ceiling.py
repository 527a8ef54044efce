"""The *charging ceiling*: the import above which storage does not charge, under a demand charge.

A plan takes its forecast as certain. If that shows a high peak later, importing as much now looks free, and
the plan charges up to it. But the peak that charging sets is real, and the forecast one may never come.

So the first step, which is the one acted on, charges only up to a peak that does not rest on the forecast.
A window asks for this with a series that holds such a peak. The rule is "import below the ceiling, or do not
charge", which is not linear. So it is applied lazily: a plan that breaks it is made again with either.

The ceiling is the highest of the period's peak so far, a ratchet's minimum, `agreed_kw`, `expected_peak_kw`
and the peak that history expects. With built-in forecasts, storage with a fixed power also stays a margin
for their errors below it (see `hedge`). A plan's later steps are not limited, so they may show more.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ies_model.algebra.terms import Term
from ies_model.core.base import LARGEST, NEGLIGIBLE, Array, Fields
from ies_model.core.ranks import CHARGING_CEILING
from ies_model.core.window import Window
from ies_model.devices.demand_charge import Peak
from ies_model.planning.hedge import peak_margin_kw
from ies_model.site import Site

if TYPE_CHECKING:
    from ies_model.algebra.problem import Problem

# Followed by a supply's name, each names a series that limits the first step of the second plan.
MOST_IMPORT, MOST_CHARGE = "first_import_kw.", "first_charge_kw."


def ceiling_series(supply: str, peak: Peak) -> str:
    """The name of the series with which a window asks for the ceiling under one demand charge."""
    return f"charging_{peak.key()}.{supply}"


def charged_from(site: Site) -> dict[str, list[str]]:
    """The names of the storage devices on its carrier, for each supply that has some and a demand charge."""
    storages = {
        name: [key for key, storage in site.storages.items() if storage.carrier == supply.carrier]
        for name, supply in site.connections.items()
        if supply.peaks
    }
    return {name: keys for name, keys in storages.items() if keys}


def charging_ceiling_kw(site: Site, supply: str, window: Window) -> float:
    """The first step's ceiling: the lowest of those of the demand charges that count now."""
    return min((ceiling_kw for _, ceiling_kw in _ceilings_kw(site, supply, window)), default=LARGEST)


def _ceilings_kw(site: Site, supply: str, window: Window) -> Iterator[tuple[Peak, float]]:
    """Each demand charge that counts now and asks for a ceiling. It is at least what is billed anyway."""
    view = window.of(supply)
    for peak in site.connections[supply].peaks:
        asked_kw = window.series.get(ceiling_series(supply, peak))
        if asked_kw is not None and peak.charge.counts(view)[0]:
            yield peak, float(max(asked_kw[0], peak.unavoidable_kw(view)[0]))


def formulate_charging_ceiling(site: Site, problem: "Problem") -> None:
    """Adds soft limits on the first step's import and charging. `within_ceiling` gives them their values."""
    for supply, storages in charged_from(site).items():
        problem.owner = supply
        beyond = problem.variable("beyond_charging_ceiling_kw", dims={"now": 1})
        problem.soft_limit(CHARGING_CEILING, 1.0, beyond)
        imports: list[Term] = [(1, problem.fields[supply]["import_kw"].first("now"))]
        charges: list[Term] = [(1, problem.fields[name]["charge_kw"].first("now")) for name in storages]
        for kind, terms in ((MOST_IMPORT, imports), (MOST_CHARGE, charges)):
            problem.constraint(
                kind.rstrip("."), [(-1, beyond), *terms], "<=", partial(_limit_kw, kind + supply)
            )


def _limit_kw(series: str, window: Window) -> float:
    return float(window.series[series][0]) if series in window.series else LARGEST


def within_ceiling(site: Site, flows: Mapping[str, Fields], window: Window) -> Window | None:
    """The window in which to plan again, if these flows charge above a ceiling. Otherwise None."""
    limits: Fields = {}
    for supply, storages in charged_from(site).items():
        if MOST_IMPORT + supply in window.series or MOST_CHARGE + supply in window.series:
            continue
        import_kw = flows[supply]["import_kw"]
        charge_kw = np.sum([flows[name]["charge_kw"] for name in storages], axis=0)
        discharge_kw = np.sum([flows[name]["discharge_kw"] for name in storages], axis=0)
        allowed_kw = LARGEST
        for peak, ceiling_kw in _ceilings_kw(site, supply, window):
            if not _pays_for_its_peak(
                peak, import_kw, import_kw - charge_kw + discharge_kw, window.of(supply)
            ):
                margin_kw = peak_margin_kw(peak.carrier, peak.charge, window)[0]
                allowed_kw = min(allowed_kw, max(ceiling_kw - margin_kw, 0))
        excess_kw = import_kw[0] - allowed_kw
        if min(excess_kw, charge_kw[0]) <= NEGLIGIBLE:
            continue
        if charge_kw[0] > excess_kw:
            limits[MOST_IMPORT + supply] = window.values(allowed_kw)
        else:
            limits[MOST_CHARGE + supply] = window.values(0.0)
    return replace(window, series={**window.series, **limits}) if limits else None


def _pays_for_its_peak(peak: Peak, import_kw: Array, without_storage_kw: Array, window: Window) -> bool:
    """Whether a plan's peak is above any that it takes as certain, so that it has chosen to pay for it.

    That happens where the charge is small beside the spread of the prices.
    """
    is_billed = peak.charge.counts(window) & (peak.periods(window).holds_step[0] > 0)
    free_kw = max(without_storage_kw[is_billed].max(), peak.unavoidable_kw(window)[0])
    return bool(import_kw[is_billed].max() > free_kw + NEGLIGIBLE)

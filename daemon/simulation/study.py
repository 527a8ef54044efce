"""The five scenarios and the sensitivity sweeps of Ji et al. (2023), section 6, for any site.

Each point is one plan, and each sweep changes one parameter of the last scenario. A sweep is skipped if the
site lacks what it varies. A site with no carbon ladder is given one whose period closes in its third tier.
The paper's Figure 10 also raises the price-responsive share to 20%; here it stays the site's own.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from daemon.simulation.recording import Progress, no_progress
from daemon.solving.job import Job, Solve
from ies_model.core.window import Window
from ies_model.markets.ladder import KG_PER_T, Ladder
from ies_model.plan import Plan
from ies_model.site import Site

SCENARIOS = (
    "No demand response, carbon ignored",
    "Demand response",
    "Demand response, flat carbon price",
    "Demand response, carbon ladder",
    "Demand response, ladder, certificates",
)
PRICE_SHARES = (0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4)
SUBSTITUTABLE_SHARES = (0.05, 0.1, 0.15, 0.2, 0.25, 0.3)
GROWTH_RATES = (0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8)
# Prices and tiers are swept in multiples of the site's own. For the paper's park these give its ranges.
PRICE_FACTORS = (0.25, 0.5, 0.75, 0.875, 1, 1.25, 1.5, 2)
TIER_FACTORS = (0.125, 0.25, 0.375, 0.5, 0.75, 1, 1.5, 2)
ASSUMED_GROWTH = 0.25  # of the ladder that is assumed for a site with none
MAX_PARALLEL_SOLVES = 32


class Sweep(NamedTuple):
    """A sensitivity analysis of one parameter: the site at each of its values."""

    title: str
    unit: str
    sites: dict[float, Site]  # by the value of the parameter


@dataclass
class Study:
    """The result of a study: a plan for each scenario, and for each point of each sweep."""

    site: Site
    window: Window
    notes: list[str] = field(default_factory=list)  # what was assumed or skipped
    scenarios: list[Plan] = field(default_factory=list)
    sweeps: dict[str, Sweep] = field(default_factory=dict)
    points: dict[str, dict[float, Plan]] = field(default_factory=dict)  # by sweep and value

    @property
    def warnings(self) -> list[str]:
        """The warnings of all plans, each with the scenario or the point of a sweep that it is from."""
        plans = {f"scenario {number}": plan for number, plan in enumerate(self.scenarios, 1)}
        for name, by_value in self.points.items():
            plans |= {f"{name} {value:g}": plan for value, plan in by_value.items()}
        lines = []
        for name, plan in plans.items():
            lines += [f"{name}: {warning}" for warning in plan.warnings]
            if plan.status == "time_limit":
                lines.append(f"{name}: time_limit: the solver's time ran out before the optimum")
        return lines

    def to_dict(self) -> dict[str, Any]:
        return {
            "site": self.site.name,
            "currency": self.site.currency,
            "scenarios": [
                {"scenario": number, "name": name, **_totals(plan)}
                for number, (name, plan) in enumerate(zip(SCENARIOS, self.scenarios, strict=True), 1)
            ],
            "sweeps": {
                name: [{"value": value, **_totals(plan)} for value, plan in by_value.items()]
                for name, by_value in self.points.items()
            },
            "notes": self.notes,
            "warnings": self.warnings,
        }


def _totals(plan: Plan) -> dict[str, Any]:
    return {"status": plan.status, "cost": asdict(plan.cost), "carbon": asdict(plan.carbon)}


def run_study(site: Site, window: Window, solve: Solve, progress: Progress = no_progress) -> Study:
    """Solve all scenarios and sweeps for one window. `solve` is called from several threads at once."""
    study = Study(site, window)
    solver = _BatchSolver(window, solve, progress)
    full = site.changed(solver=site.solver.model_copy(update={"marginal_costs": False}))
    full = _with_carbon(full, optimize=True)
    if not site.carbon.price_per_t:
        study.notes.append(
            "Carbon has no price, so scenarios 3 and 4 equal 2 and the carbon sweeps are skipped."
        )
    elif site.carbon.ladder is None:
        (plan,) = solver.plans([full], "Sizing a ladder")
        ladder = _assumed_ladder(full, plan, window)
        full = _with_carbon(full, ladder=ladder)
        study.notes.append(
            f"The site has no ladder, so the study assumes {ladder.tiers} tiers of {ladder.tier_t:g} t a "
            f"{site.carbon.settlement}, each dearer by {ladder.growth:.0%} of the base price."
        )
    if without_response(full) == full:
        study.notes.append("The site has no demand response, so scenario 2 equals 1.")
    if site.certificates is None:
        study.notes.append("The site has no green certificates, so scenario 5 equals 4.")
    scenarios = scenario_sites(full)
    study.sweeps = dict(_sweeps(full, study.notes))
    swept = [variant for sweep in study.sweeps.values() for variant in sweep.sites.values()]
    plans = iter(solver.plans([*scenarios, *swept], "Solving"))
    study.scenarios = [next(plans) for _ in scenarios]
    study.points = {
        name: {value: next(plans) for value in sweep.sites} for name, sweep in study.sweeps.items()
    }
    return study


def scenario_sites(full: Site) -> list[Site]:
    """The site in each of the five `SCENARIOS`. The first two pay for carbon, but plan as if it were free."""
    laddered = full.changed(certificates=None)
    carbon_ignored = _with_carbon(laddered, optimize=False)
    return [
        without_response(carbon_ignored),
        carbon_ignored,
        _with_carbon(laddered, ladder=None),
        laddered,
        full,
    ]


def without_response(site: Site) -> Site:
    """The site with no demand response."""
    rigid = {"price_response": None, "shift": None, "curtail": None}
    loads = {carrier: load.model_copy(update=rigid) for carrier, load in site.loads.items()}
    return site.changed(loads=loads, substitutions={})


def _with_carbon(site: Site, **changes: Any) -> Site:
    return site.changed(carbon=site.carbon.model_copy(update=changes))


def _assumed_ladder(site: Site, plan: Plan, window: Window) -> Ladder:
    """A carbon ladder for a site that has none, sized so that the period closes in the third tier."""
    periods = window.periods(site.carbon.settlement)
    closing_kg = site.carbon.outside_window(window) + periods.holds_step @ plan.accounts.carbon["net_kg"]
    tier_t = float(np.abs(closing_kg).max()) / KG_PER_T / 2.5
    return Ladder(tier_t=float(f"{max(tier_t, 0.001):.2g}"), growth=ASSUMED_GROWTH)


def _sweeps(site: Site, notes: list[str]) -> Iterator[tuple[str, Sweep]]:
    """Yield each sweep that suits the site, and note the others. Each changes one parameter of scenario 5."""

    def sweep(
        title: str, unit: str, values: tuple[float, ...], site_at: Callable[[float], Site], scale: float = 1
    ) -> Sweep:
        scaled = [float(f"{scale * value:.9g}") for value in values]  # without floating-point noise
        return Sweep(title, unit, {value: site_at(value) for value in scaled})

    if any(load.price_response for load in site.loads.values()):
        yield (
            "price_responsive_share",
            sweep(
                "Price-responsive share",
                "share of the load",
                PRICE_SHARES,
                lambda share: _with_responsive_share(site, share),
            ),
        )
    else:
        notes.append("No load has a price_response, so that sweep is skipped.")
    if site.substitutions:
        yield (
            "substitutable_share",
            sweep(
                "Substitutable share",
                "share of the load",
                SUBSTITUTABLE_SHARES,
                lambda share: _with_substitutable_share(site, share),
            ),
        )
    else:
        notes.append("The site has no substitutions, so that sweep is skipped.")
    ladder, price_per_t = site.carbon.ladder, site.carbon.price_per_t
    if ladder is None or not price_per_t:
        return

    def laddered(key: str) -> Callable[[float], Site]:
        return lambda value: _with_carbon(site, ladder=ladder.model_copy(update={key: value}))

    if callable(price_per_t):
        notes.append("The carbon price changes with time, so its sweep is skipped.")
    else:
        yield (
            "carbon_price_per_t",
            sweep(
                "Carbon base price",
                f"{site.currency}/t",
                PRICE_FACTORS,
                lambda price: _with_carbon(site, price_per_t=price),
                price_per_t,
            ),
        )
    yield "tier_t", sweep("Tier length", "t", TIER_FACTORS, laddered("tier_t"), ladder.tier_t)
    yield "growth", sweep("Growth rate", "share of the base price", GROWTH_RATES, laddered("growth"))


def _with_responsive_share(site: Site, share: float) -> Site:
    loads = {
        carrier: load.model_copy(
            update={"price_response": load.price_response.model_copy(update={"share": share})}
        )
        for carrier, load in site.loads.items()
        if load.price_response
    }
    return site.changed(loads=site.loads | loads)


def _with_substitutable_share(site: Site, share: float) -> Site:
    carriers = {carrier for pair in site.substitutions.values() for carrier in (pair.source, pair.to)}
    loads = {
        carrier: site.loads[carrier].model_copy(update={"substitutable_share": share}) for carrier in carriers
    }
    return site.changed(loads=site.loads | loads)


class _BatchSolver(NamedTuple):
    """Solves many sites for one window, in parallel."""

    window: Window
    solve: Solve
    progress: Progress

    def plans(self, sites: list[Site], label: str) -> list[Plan]:
        """A plan for each site. Equal sites are solved once.

        All jobs share a name, so a worker keeps only one planner.
        """
        texts = [site.model_dump_json(by_alias=True) for site in sites]
        jobs = {text: Job.of(site, text, self.window) for text, site in zip(texts, sites, strict=True)}
        threads = ThreadPoolExecutor(MAX_PARALLEL_SOLVES)
        try:
            futures = [threads.submit(self.solve, job) for job in jobs.values()]
            plans = [futures[index].result() for index in self.progress(range(len(futures)), label)]
        finally:
            threads.shutdown(wait=False, cancel_futures=True)
        by_text = dict(zip(jobs, plans, strict=True))
        return [by_text[text] for text in texts]

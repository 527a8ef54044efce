"""The perfect-foresight bound on a span's cost: one solve over all of it, with every series known."""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from daemon.simulation.carrier_values import CarrierValues
from daemon.simulation.score import Score, score
from ies_model.algebra.problem import Problem
from ies_model.core.base import Array, Fields, clip
from ies_model.core.varying import largest, smallest
from ies_model.core.window import Window
from ies_model.errors import PlanningError
from ies_model.planner import loosened
from ies_model.planning.formulation import formulate
from ies_model.site import Site
from ies_model.solver.decomposition import decompose_in_time
from ies_model.solver.highs import Highs, InfeasibleError
from ies_model.solver.lexicographic import LexicographicSearch
from ies_model.solver.search import Solution
from ies_model.state import DeviceState, State

MAX_EXACT_STEPS = 1500  # a longer span gets only the bound of the LP relaxation
FIRST_LIMIT_S, EXACT_LIMIT_S = 45, 240
CLOSE_GAP = 5e-4  # with a MIP gap this small, the search does not go on past the first limit
BOUND_LIMIT_S = 3600  # for the LP relaxation


class PerfectForesight(NamedTuple):
    """The least that a span could have cost."""

    score: Score
    is_optimum: bool  # else its cost is a lower bound


def run_perfect_foresight(
    site: Site, window: Window, carrier_values: CarrierValues, iesd_fields: Mapping[str, Fields]
) -> PerfectForesight:
    """Solve the whole span as one MILP, or find a lower bound where that takes too long.

    It must leave each storage device as full as iesd did, so that where the span ends favours neither.
    """
    start = State(
        devices={name: DeviceState(soc=storage.soc_final) for name, storage in site.storages.items()}
    )
    true_cost_site = _with_true_cost_objective(site, iesd_fields)
    problem = formulate(true_cost_site, window.steps)
    problem.big_m.reset()

    def scored(values: Array) -> Score:
        fields = {
            name: component.read(
                {key: values[var.labels] for key, var in problem.fields[name].items()}, window.of(name)
            )
            for name, component in true_cost_site.components.items()
        }
        return score(site, fields, window, carrier_values)

    highs, relaxed = _solve_relaxation(true_cost_site, problem, replace(window, state=start))
    bound = scored(relaxed)  # with units that may be partly on
    if window.steps > MAX_EXACT_STEPS:
        return PerfectForesight(bound, False)
    mip_start = relaxed.copy()  # over weeks, iesd's run is a far better start than rounding gives
    for name, variables in problem.fields.items():
        for field in variables.keys() & iesd_fields[name].keys():
            mip_start[variables[field].labels] = iesd_fields[name][field]
    if (solution := _search(true_cost_site, problem, highs, mip_start)) is None:
        return PerfectForesight(bound, False)
    incumbent = scored(solution.values)
    if solution.status == "optimal":
        return PerfectForesight(incumbent, True)
    # A lower bound: the incumbent, less all that the solver could not rule out saving.
    unproven = solution.gap * max(abs(float(problem.costs @ solution.values) + problem.fixed_cost), 1)
    incumbent.cost_parts["unproven"] = np.full(window.steps, -unproven / window.steps)
    return PerfectForesight(max(bound, incumbent, key=lambda candidate: candidate.cost), False)


def _search(site: Site, problem: Problem, highs: Highs, mip_start: Array) -> Solution | None:
    """Search up to the first time limit, and on to the second if the gap is still wide.

    Returns the solution with the smallest gap, or None if there is none.
    """
    started = time.monotonic()
    found: list[Solution] = []
    for limit_s in (FIRST_LIMIT_S, EXACT_LIMIT_S):
        with suppress(PlanningError):
            search = LexicographicSearch(problem, highs, site.solver, started + limit_s)
            _, solution = search.run(mip_start, extra_strategies=[decompose_in_time])
            found.append(solution)
            if found[-1].status == "optimal" or found[-1].gap <= CLOSE_GAP:
                return found[-1]
            mip_start = found[-1].values
    return min(found, key=lambda solution: solution.gap, default=None)


def _solve_relaxation(site: Site, problem: Problem, window: Window) -> tuple[Highs, Array]:
    """Solve the LP relaxation. Return the loaded solver and the values.

    As in a plan, big-M bounds that bind are widened, and constraints that cannot be met are released.
    """
    problem.set_data(window)
    highs = Highs(problem)
    highs.load_data()
    try:
        values = LexicographicSearch(problem, highs, site.solver, time.monotonic() + BOUND_LIMIT_S).relax()
        if problem.big_m.widen(values):
            return _solve_relaxation(site, problem, window)
        return highs, values
    except InfeasibleError:
        if problem.big_m.widen():
            return _solve_relaxation(site, problem, window)
        if (easier := loosened(site, window)) is None:
            raise
        return _solve_relaxation(site, problem, easier)


def _with_true_cost_objective(site: Site, iesd_fields: Mapping[str, Fields]) -> Site:
    """The site without the settings that steer a plan away from the true cost, and with iesd's final SoC."""
    content: dict[str, Any] = site.changed().model_dump()
    for name, device in content["devices"].items():
        if (storage := site.storages.get(name)) and "soc_final" in device:
            device["soc_final"] = clip(
                iesd_fields[name]["soc"][-1], smallest(storage.soc_min), largest(storage.soc_max)
            )
        for charge in filter(None, [device.get("demand_charge"), *device.get("demand_charges", {}).values()]):
            charge["expected_peak_kw"] = 0
    content["carbon"]["optimize"] = True
    content["solver"]["effort"] = "exact"
    return Site.model_validate(content)

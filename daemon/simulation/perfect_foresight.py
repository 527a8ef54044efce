"""The least that a span could have cost: one solve over all of it, knowing everything."""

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
from ies_model.solver.search import Search, Solution
from ies_model.state import DeviceState, State

MOST_EXACT_STEPS = 1500
FIRST_LIMIT_S, EXACT_LIMIT_S = 45, 240
CLOSE_GAP = 5e-4  # a bound this close is worth no more than the first limit
BOUND_LIMIT_S = 3600


class PerfectForesight(NamedTuple):
    score: Score
    is_optimum: bool  # else its cost is a lower bound


def run_perfect_foresight(
    site: Site, window: Window, carrier_values: CarrierValues, rival: Mapping[str, Fields]
) -> PerfectForesight:
    """It must leave the stores as full as its rival did. So where the span happens to end favours neither."""
    start = State(
        devices={name: DeviceState(soc=storage.soc_final) for name, storage in site.storages.items()}
    )
    own_site, own_window = _aiming_at_true_cost(site, rival), replace(window, state=start)
    problem = formulate(own_site, window.steps)
    problem.big_m.reset()

    def scored(values: Array) -> Score:
        fields = {
            name: part.read(
                {key: values[var.labels] for key, var in problem.fields[name].items()}, window.of(name)
            )
            for name, part in own_site.components.items()
        }
        return score(site, fields, window, carrier_values)

    highs, relaxed = _relaxed(own_site, problem, own_window)
    bound = scored(relaxed)  # with units that may be partly on
    if window.steps > MOST_EXACT_STEPS:
        return PerfectForesight(bound, False)
    guess = relaxed.copy()  # over weeks, the rival's run is a far better start than rounding gives
    for name, variables in problem.fields.items():
        for field in variables.keys() & rival[name].keys():
            guess[variables[field].labels] = rival[name][field]
    if (solution := _searched(own_site, problem, highs, guess)) is None:
        return PerfectForesight(bound, False)
    best = scored(solution.values)
    if solution.status == "optimal":
        return PerfectForesight(best, True)
    # The best run found, less all that the solver could not rule out saving.
    unproven = solution.gap * max(abs(float(problem.costs @ solution.values) + problem.fixed_cost), 1)
    best.cost_parts["unproven"] = np.full(window.steps, -unproven / window.steps)
    return PerfectForesight(max(bound, best, key=lambda own: own.cost), False)


def _searched(site: Site, problem: Problem, highs: Highs, guess: Array) -> Solution | None:
    started, found = time.monotonic(), list[Solution]()
    for limit_s in (FIRST_LIMIT_S, EXACT_LIMIT_S):
        with suppress(PlanningError):
            search = Search(problem, highs, site.solver, started + limit_s)
            found.append(search.run(guess, extra_strategies=[decompose_in_time]))
            if found[-1].status == "optimal" or found[-1].gap <= CLOSE_GAP:
                return found[-1]
            guess = found[-1].values
    return min(found, key=lambda solution: solution.gap, default=None)


def _relaxed(site: Site, problem: Problem, window: Window) -> tuple[Highs, Array]:
    """As in a plan, caps that are in the way are raised, and rules that cannot be kept are released."""
    problem.set_data(window)
    highs = Highs(problem)
    highs.load_data()
    try:
        values = Search(problem, highs, site.solver, time.monotonic() + BOUND_LIMIT_S).relax().values
        return _relaxed(site, problem, window) if problem.big_m.widen(values) else (highs, values)
    except InfeasibleError:
        if problem.big_m.widen():
            return _relaxed(site, problem, window)
        if (easier := loosened(site, window)) is None:
            raise
        return _relaxed(site, problem, easier)


def _aiming_at_true_cost(site: Site, rival: Mapping[str, Fields]) -> Site:
    """Drops the settings that make a plan minimise anything else."""
    content: dict[str, Any] = site.changed().model_dump()
    for name, device in content["devices"].items():
        if (storage := site.storages.get(name)) and "soc_final" in device:
            device["soc_final"] = clip(
                rival[name]["soc"][-1], smallest(storage.soc_min), largest(storage.soc_max)
            )
        for charge in filter(None, [device.get("demand_charge"), *device.get("demand_charges", {}).values()]):
            charge["expected_peak_kw"] = 0
    content["carbon"]["optimize"] = True
    content["solver"]["effort"] = "exact"
    return Site.model_validate(content)

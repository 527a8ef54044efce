"""Turns a forecast and a state into an audited plan."""

import time
from dataclasses import replace

import linopy
import numpy as np
import pandas as pd

from ies_model.accounts import account, with_derived
from ies_model.core.base import Array, Fields
from ies_model.core.ranks import RESERVES
from ies_model.core.window import Release, Window
from ies_model.devices.component import load_name
from ies_model.errors import PlanningError
from ies_model.events import Code, Event
from ies_model.markets.carbon import NET_ROW
from ies_model.operation import step_of
from ies_model.plan import Plan
from ies_model.planning.audit import audit
from ies_model.planning.charging_ceiling import within_ceiling
from ies_model.planning.exchange_limits import PlanValues, exchange_limits_for
from ies_model.planning.forecast import forecast_window
from ies_model.planning.formulation import formulate
from ies_model.planning.hedge import is_hedged
from ies_model.planning.marginal import marginal_costs
from ies_model.planning.second_objective import second_objective_costs
from ies_model.site import Site
from ies_model.solver.deadline import Deadline
from ies_model.solver.highs import Highs, InfeasibleError
from ies_model.solver.lexicographic import LexicographicSearch
from ies_model.solver.search import Search, Solution
from ies_model.state import State

RELEASE_WARNINGS = {
    Release.SOC_FLOOR: Event(
        Code.RELEASED, "a store's losses cannot be made up, so it may drain below its floor"
    ),
    Release.MUST_RUN: Event(
        Code.RELEASED, "a unit cannot be kept running, so its minimum run time, ramp or hold may be broken"
    ),
}


def loosened(site: Site, window: Window) -> Window | None:
    """The window to try next when this one is infeasible, or None if there is nothing left to loosen.

    Hard constraints are released in the stages of `Release`. Only if none helps do the limits across devices
    become soft. The stages then start again, so that no more is released than still has to be.
    """
    if window.released < max(Release):
        return replace(window, released=Release(window.released + 1))
    if site.limits and not window.limits_are_soft:
        return replace(window, released=Release.NOTHING, limits_are_soft=True)
    return None


class Planner:
    """Finds a site's cheapest plan for a forecast, by solving its unit commitment and dispatch MILP.

    It builds the model once, and each `plan` only sets its data. Use it from one thread at a time.
    """

    def __init__(self, site: Site, *, _steps: int | None = None) -> None:
        self._site = site
        self._problem = formulate(site, _steps or site.horizon.steps)
        self._highs: Highs | None = None
        self._hedged = False

    @property
    def model(self) -> linopy.Model:
        """The model with the last plan's data, to read or solve. A copy, since linopy's solve alters it."""
        return self._problem.model.copy()

    def plan(self, forecast: pd.DataFrame, state: State | None = None) -> Plan:
        """Plans one horizon from the forecast's first row and the state at that time.

        The forecast has a UTC index, a row for each step and a column for each series. Raises `InputError` if
        the input cannot be used, and `PlanningError` if no solution passes the audit.
        """
        return self.plan_window(forecast_window(self._site, forecast, state or State()))

    def plan_window(self, window: Window) -> Plan:
        """Plans a window whose data has already been checked."""
        hedged = is_hedged(window)
        if hedged != self._hedged:  # a site with no hedge against forecast errors keeps the smaller model
            self._problem = formulate(self._site, self._problem.steps, hedged=hedged)
            self._highs = None
            self._hedged = hedged
        try:
            return self._plan(window)
        except BaseException:
            self._highs = None  # nothing of a failed solve may reach the next
            raise

    def search(self, window: Window, deadline: float) -> Search:
        """Loads a window's data into the model and HiGHS, and returns a search that is ready to run."""
        return Search(self._problem, self._load(window), self._site.solver, deadline)

    def _load(self, window: Window) -> Highs:
        self._problem.set_data(window)
        self._highs = self._highs or Highs(self._problem)
        self._highs.load_data()
        return self._highs

    def _plan(self, window: Window) -> Plan:
        """Solves and audits, and loosens the window for as long as it is infeasible.

        Shortfall covers every load, but not the fuel of a unit that must run, nor a storage device's losses.
        A solution that charges above a charging ceiling is solved again, even if the time limit has passed.
        """
        deadline = time.monotonic() + self._site.solver.time_limit_s
        while True:
            try:
                search, solution = self._solve(window, deadline)
                solution = self._with_second_objective(search, solution, window)
                limited = within_ceiling(self._site, self._values_by_component(solution.values), window)
                if limited is None:
                    return self._audited_plan(search, solution, window)
                window = limited
                deadline = Deadline(deadline).with_grace().at
            except InfeasibleError:
                if (easier := loosened(self._site, window)) is None:
                    raise
                window = easier

    def _solve(self, window: Window, deadline: float) -> tuple[Search, Solution]:
        """Solves the MILP, and widens the big-M bounds on unlimited flows until none of them binds."""
        big_m = self._problem.big_m
        big_m.reset()
        while True:
            by_rank = LexicographicSearch(self._problem, self._load(window), self._site.solver, deadline)
            try:
                search, solution = by_rank.run()
                if solution.status == "time_limit" or not big_m.widen(solution.values):
                    return search, solution
            except InfeasibleError:
                if not big_m.widen():
                    raise

    def _with_second_objective(self, search: Search, solution: Solution, window: Window) -> Solution:
        site = self._site
        # On uncertain forecasts a block of fixed power costs more than it does on paper.
        has_second_objective = site.balancing_storages or not is_hedged(window)
        if has_second_objective and (costs := second_objective_costs(site, self._problem)).any():
            return search.with_second_objective(solution, costs)
        return solution

    def _values_by_component(self, values: Array) -> dict[str, Fields]:
        return {
            name: {key: values[var.labels] for key, var in variables.items()}
            for name, variables in self._problem.fields.items()
        }

    def _audited_plan(self, search: Search, solution: Solution, window: Window) -> Plan:
        """Audits a solution, and makes a plan of it."""
        site = self._site
        values = self._values_by_component(np.where(np.abs(solution.values) < 1e-9, 0.0, solution.values))
        fields = {}
        warnings = [RELEASE_WARNINGS[window.released]] if window.released else []
        for name, component in site.components.items():
            fields[name] = component.read(values[name], window.of(name))
            warnings += component.warnings(name, fields[name], window.of(name))
        for name, limit in site.limits.items():
            warnings += limit.warnings(name, fields, window)
        for position in site.positions:
            warnings += position.warnings(fields, window)
        warnings += [
            Event(Code.UNDATED, f"{complaint}; its first value stands in")
            for complaint in site.undated(window)
        ]
        if broken := audit(site, fields, window, self._problem.slack_by_step(RESERVES, solution.values)):
            raise PlanningError(f"the solution failed the audit: {'; '.join(broken[:5])}")
        marginal = {}
        if site.solver.marginal_costs:
            marginal = marginal_costs(site, self._problem, search, solution, window.hours)
        exchange_limits = {}
        if site.balancing_storages:
            exchange_limits = exchange_limits_for(
                site, step_of(fields, 0), window, self._plan_values(solution)
            )
        return Plan(
            status=solution.status,
            gap=solution.gap,
            times=window.times,
            devices={name: fields[name] for name in site.devices},
            loads={carrier: fields[load_name(carrier)] for carrier in site.carriers},
            accounts=account(site, with_derived(site, fields, window), window),
            marginal_cost=marginal,
            warnings=warnings,
            edges=exchange_limits,
        )

    def _plan_values(self, solution: Solution) -> PlanValues:
        """The first step's shadow prices of stored energy and carbon, and the peaks that are paid for."""
        rows, fields, duals = self._problem.rows, self._problem.fields, solution.duals
        return PlanValues(
            {name: -float(duals[rows[f"{name}.level"].labels[0]]) for name in self._site.balancing_storages},
            -float(duals[rows[NET_ROW].labels[0]]) if NET_ROW in rows else 0.0,
            {
                (name, peak.key()): float(solution.values[fields[name][peak.key()].labels[0]])
                for name, supply in self._site.connections.items()
                for peak in supply.peaks
            },
        )

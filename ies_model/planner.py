"""Turns a forecast and a state into an audited plan."""

import time
from dataclasses import replace

import linopy
import numpy as np
import pandas as pd

from ies_model.accounts import account, with_derived
from ies_model.core.window import Window
from ies_model.devices.component import load_name
from ies_model.errors import PlanningError
from ies_model.events import Code, Event
from ies_model.markets.carbon import NET_ROW
from ies_model.operation import step_of
from ies_model.plan import Plan
from ies_model.planning.audit import audit
from ies_model.planning.exchange_limits import PlanValues, exchange_limits_for
from ies_model.planning.forecast import forecast_window
from ies_model.planning.formulation import formulate
from ies_model.planning.hedge import is_hedged
from ies_model.planning.marginal import marginal_costs
from ies_model.planning.second_objective import preferences
from ies_model.site import Site
from ies_model.solver.highs import Highs, InfeasibleError
from ies_model.solver.search import Search, Solution
from ies_model.state import State

RELEASED = {
    1: Event(Code.RELEASED, "a store's losses cannot be made up, so it may drain below its floor"),
    2: Event(
        Code.RELEASED, "a unit cannot be kept running, so its minimum run time, ramp or hold may be broken"
    ),
}


def loosened(site: Site, window: Window) -> Window | None:
    """What to try when a window has no plan. A limit across devices bends only if no release helps, and
    then no more is released than still has to be."""
    if window.released + 1 in RELEASED:
        return replace(window, released=window.released + 1)
    return replace(window, released=0, limits_bend=True) if site.limits and not window.limits_bend else None


class Planner:
    """Builds a site's model once; each `plan` only sets its data. Use it from one thread at a time."""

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
        """Plans from the forecast's first row. It has a UTC index, a row a step and a column a series."""
        return self.plan_window(forecast_window(self._site, forecast, state or State()))

    def plan_window(self, window: Window) -> Plan:
        if (hedged := is_hedged(window)) != self._hedged:  # a site that never hedges keeps the smaller model
            self._problem = formulate(self._site, self._problem.steps, hedged=hedged)
            self._highs, self._hedged = None, hedged
        try:
            return self._plan(window)
        except BaseException:
            self._highs = None  # nothing of a failed solve may reach the next
            raise

    def search(self, window: Window, deadline: float) -> Search:
        self._problem.set_data(window)
        self._highs = self._highs or Highs(self._problem)
        self._highs.load_data()
        return Search(self._problem, self._highs, self._site.solver, deadline)

    def _plan(self, window: Window) -> Plan:
        """Shortfalls cover every load, but not the fuel of a unit that must run, nor a store's losses."""
        deadline = time.monotonic() + self._site.solver.time_limit_s
        while True:
            try:
                return self._audited_plan(*self._solve(window, deadline), window)
            except InfeasibleError:
                if (easier := loosened(self._site, window)) is None:
                    raise
                window = easier

    def _solve(self, window: Window, deadline: float) -> tuple[Search, Solution]:
        """Raises the caps on boundless flows until they are not in the way."""
        big_m = self._problem.big_m
        big_m.reset()
        while True:
            search = self.search(window, deadline)
            try:
                solution = search.run()
                if solution.status == "time_limit" or not big_m.widen(solution.values):
                    return search, solution
            except InfeasibleError:
                if not big_m.widen():
                    raise

    def _audited_plan(self, search: Search, solution: Solution, window: Window) -> Plan:
        site = self._site
        # On uncertain forecasts a block of fixed power costs more than it does on paper.
        breaks_ties = site.balancing_storages or not is_hedged(window)
        if breaks_ties and (costs := preferences(site, self._problem)).any():
            solution = search.with_second_objective(solution, costs)
        values = np.where(np.abs(solution.values) < 1e-9, 0.0, solution.values)
        fields, warnings = {}, [RELEASED[window.released]] if window.released else []
        for name, component in site.components.items():
            variables = self._problem.fields[name]
            fields[name] = component.read(
                {key: values[var.labels] for key, var in variables.items()}, window.of(name)
            )
            warnings += component.warnings(name, fields[name], window.of(name))
        for name, limit in site.limits.items():
            warnings += limit.warnings(name, fields, window)
        warnings += [
            Event(Code.UNDATED, f"{complaint}; its first value stands in")
            for complaint in site.undated(window)
        ]
        if broken := audit(site, fields, window):
            raise PlanningError(f"the solution failed the audit: {'; '.join(broken[:5])}")
        marginal = (
            marginal_costs(site, self._problem, search, solution, window.hours)
            if site.solver.marginal_costs
            else {}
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
            edges=exchange_limits_for(site, step_of(fields, 0), window, self._worth(solution))
            if site.balancing_storages
            else {},
        )

    def _worth(self, solution: Solution) -> PlanValues:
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

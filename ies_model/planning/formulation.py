"""Puts a site's components and markets together into one linopy model."""

from functools import partial

from ies_model.algebra.problem import Problem
from ies_model.core.base import Array
from ies_model.core.window import Window
from ies_model.devices.component import OFFERS, Component
from ies_model.planning.charging_ceiling import formulate_charging_ceiling
from ies_model.planning.hedge import formulate_hedge
from ies_model.site import Site


def formulate(site: Site, steps: int, *, hedged: bool = False) -> Problem:
    """Builds a site's MILP: its components, the rules across them, the balances and the markets.

    With `hedged`, it also has the safety margins of `hedge.py`.
    """
    problem = Problem(steps, site.horizon.step_hours)
    for name, component in site.components.items():
        problem.owner = name
        problem.fields[name] = component.formulate(problem)
        for position in site.positions:
            if position.device == name:
                position.formulate(problem)
        for field in problem.fields[name].keys() & {*component.pinnable_fields}:
            problem.pin(problem.fields[name][field], partial(_pinned, component, field))
        for account, field, rate in component.links(problem.step_hours):
            problem.accounts[account].append((problem.owned(rate), problem.fields[name][field]))

    for key, rule in site.rules.items():
        problem.owner = key
        rule.formulate(problem, site.components)

    problem.owner = "balance"
    for account in list(problem.accounts):
        if account.startswith("cost."):
            for term in problem.amounts(account):
                problem.cost(*term)
        elif not account.startswith("tally."):
            row = problem.constraint(account, problem.terms(account), ">=" if account in OFFERS else "=")
            if account in site.carriers:
                problem.balances.append(row)
                problem.big_m.flows.update(var for _, var in problem.terms(account))

    for position in site.positions:
        if position.device is None:
            position.formulate(problem)
    formulate_charging_ceiling(site, problem)
    if hedged:
        formulate_hedge(site, problem)
    problem.finish()
    return problem


def _pinned(component: Component, field: str, window: Window) -> tuple[Array, Array] | None:
    """The bounds on the flow of a device that is stuck or capped, or None if it follows its setpoints."""
    if (pinned := component.pinned(window).get(field)) is not None:
        return pinned, pinned
    cap = component.caps(window).get(field)
    return None if cap is None else (0 * cap, cap)

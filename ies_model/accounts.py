"""Costs, emissions and certificates from flows, by the exact formulas.

The same arithmetic prices a plan, the ledger and a backtest. An *account* is anything that flows are summed
into: a carrier's balance, a part of the cost or a tally (see `devices/component.py`).
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ies_model.core.base import Array, Fields
from ies_model.core.window import Window
from ies_model.devices.component import ELECTRIC_DEMAND_KW, GREEN_KW
from ies_model.markets.position import Activity
from ies_model.site import Site

COST_PARTS = (
    "energy",
    "demand_charge",
    "standing_charge",
    "maintenance",
    "start_stop",
    "curtailment",
    "demand_response",
    "bonus",
    "penalty",
    "carbon",
    "certificates",
    "reserves",
    "commitments",
)


@dataclass(frozen=True)
class Accounts:
    """The costs, emissions and certificates of each step."""

    cost: Fields  # by part
    carbon: Fields  # emitted_kg, allowance_kg, offset_kg, net_kg
    certificates: Fields  # earned, owed


def with_derived(site: Site, fields: Mapping[str, Fields], window: Window) -> dict[str, Fields]:
    """The fields, and the quantities that follow from them."""
    quantities = {
        name: component.derived(fields[name], window.of(name)) | fields[name]
        for name, component in site.components.items()
    }
    for position in site.positions:
        quantities |= position.derived(fields, window)
    return quantities


def flows(site: Site, quantities: Mapping[str, Fields], window: Window) -> dict[str, Fields]:
    """What each component puts into each account per hour, by account and then by component.

    A quantity that is not given is left out.
    """
    posted: dict[str, Fields] = defaultdict(dict)
    for name, component in site.components.items():
        view = window.of(name)
        given = quantities.get(name, {})
        for account, field, rate in component.links(window.step_hours):
            if field in given:
                amount = given[field] * (rate(view) if callable(rate) else rate)
                posted[account][name] = posted[account].get(name, 0.0) + amount
    return posted


def account(site: Site, quantities: Mapping[str, Fields], window: Window) -> Accounts:
    """Prices each step of a window, and works out its emissions and certificates.

    `quantities` holds each linked quantity that bears on a cost or on carbon; see `with_derived`.
    """
    posted = flows(site, quantities, window)
    hours = window.hours

    def total(account: str) -> Array:
        return sum(posted[account].values(), np.zeros(window.steps))

    cost = {part: hours * total(f"cost.{part}") for part in COST_PARTS}
    for name, component in site.components.items():
        for part, amounts in component.other_costs(quantities.get(name, {}), window.of(name)).items():
            cost[part.removeprefix("cost.")] += amounts
    if window.limits_are_soft:
        for limit in site.limits.values():
            cost["penalty"] += limit.penalty(quantities, window)

    allowance = sum(rate * total(account) for account, rate in site.carbon.allowance.rates.items())
    offset_account, offset_kg_per_kwh = site.offset
    carbon = {
        "emitted_kg": hours * site.carbon.emitted_kg_per_hour(total),
        "allowance_kg": hours * (allowance + site.carbon.granted_kg_per_hour(window)),
        "offset_kg": hours * offset_kg_per_kwh * total(offset_account),
    }
    carbon["net_kg"] = carbon["emitted_kg"] - carbon["allowance_kg"] - carbon["offset_kg"]

    earned = owed = np.zeros(window.steps)
    if market := site.certificates:
        earned = hours * market.earned_per_kwh * total(GREEN_KW)
        owed = hours * market.owed_per_kwh * total(ELECTRIC_DEMAND_KW)
    certificates = {"earned": earned, "owed": owed}

    for position in site.positions:
        cost[position.cost_part] += position.step_costs(Activity(quantities, carbon, certificates, window))
    return Accounts(cost, carbon, certificates)

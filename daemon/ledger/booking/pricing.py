"""Makes a ledger entry of one step's evidence, with the same arithmetic that prices a plan.

An entry follows from its terms, evidence and opening positions alone, so anyone can work it out again.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from daemon.ledger.booking.breakdown import breakdown, contract_factors
from daemon.ledger.booking.step_values import Needed, StepValues, awaited, has_flows
from daemon.ledger.records.device_identity import identities
from daemon.ledger.records.entry import Entry, Inherited
from daemon.ledger.records.evidence import Evidence, is_same
from daemon.ledger.records.positions import Positions, booked_fields
from ies_model.accounts import account
from ies_model.core.base import Fields
from ies_model.devices.component import PENALTY_COST
from ies_model.markets.position import Activity
from ies_model.operation import as_fields, step_of
from ies_model.site import Site
from ies_model.state import State

LOST_TARIFF = "the tariff of its time"  # named among an entry's estimates when an inherited amount is stale


class Pricing:
    """Prices steps under one set of terms. `needed` lists the quantities that bear on cost or carbon."""

    def __init__(self, site: Site, terms_digest: str | None = None) -> None:
        self._site = site
        self._terms_digest = terms_digest
        self.identities = identities(site)
        tallies = {tally for position in site.positions for tally in position.tallies}
        self.needed: Needed = {}
        for name, component in site.components.items():
            linked = [
                link.field
                for link in component.links(1)
                if link.account in tallies
                or (link.account.startswith("cost.") and link.account != PENALTY_COST)
            ]
            self.needed[name] = list(dict.fromkeys([*linked, *booked_fields(site, name)]))

    def entry(
        self,
        evidence: Evidence,
        opening: Positions,
        last_series: dict[str, float],
        inherited: Mapping[str, Inherited] | None = None,
    ) -> Entry:
        """Prices one step. It is a gap if it has neither metered flows nor setpoints.

        `last_series` substitutes for a series of which the step has no value.
        """
        site = self._site
        entry = Entry(
            evidence=evidence,
            basis="gap",
            awaited=awaited(site, self.needed, evidence),
            series=last_series,
            opening=opening,
            closing=opening,
            terms=self._terms_digest,
            inherited=dict(inherited or {}),
        )
        if not has_flows(site, evidence) and not (evidence.issued and evidence.issued.quantities):
            return entry

        window = replace(site.window(evidence.start, 1, {}, State()), step_s=evidence.end - evidence.start)
        carried = opening.carried_into(site, self.identities, window)
        window = replace(window, state=carried.as_state({}))
        step = StepValues(site, self.needed, evidence, window, last_series)
        self._note_unread_series(step)
        entry.estimated = step.estimated
        entry.unknown = step.unknown
        entry.series = step.series

        quantities = as_fields([step.quantities])
        accounts = account(site, quantities, step.window)
        entry.cost = {part: float(amounts[0]) for part, amounts in accounts.cost.items() if part != "penalty"}
        entry.carbon = {key: float(amounts[0]) for key, amounts in accounts.carbon.items()}
        entry.certificates = {key: float(amounts[0]) for key, amounts in accounts.certificates.items()}
        _keep_inherited(entry, "carbon")
        _keep_inherited(entry, "certificates")
        activity = Activity(quantities, _as_arrays(entry.carbon), _as_arrays(entry.certificates), step.window)
        entry.closing = self._close(entry, carried, activity)
        _keep_inherited(entry, "cost")
        entry.tier = site.carbon.tier(entry.closing.carbon_kg)
        entry.breakdown = breakdown(step, activity)
        entry.basis = "estimated" if entry.estimated or entry.unknown else "metered"
        return entry

    def _note_unread_series(self, step: StepValues) -> None:
        """Notes each series without a reading as estimated or unknown, if the amounts depend on it."""
        for name in step.unread_series:
            window = step.window_without(name)
            accounts = account(self._site, as_fields([step.quantities]), window)
            # Certificates are valued anew in each step, so one step's load leaves no mark on them.
            costs = [
                amounts[0]
                for part, amounts in accounts.cost.items()
                if part not in ("penalty", "certificates")
            ]
            factors = contract_factors(self._site, window).values()
            if math.isnan(sum([*costs, *factors, accounts.carbon["net_kg"][0]])):
                notes = step.estimated if name in step.series else step.unknown
                notes.append(f"series {name}")

    def _close(self, entry: Entry, carried: Positions, step: Activity) -> Positions:
        """Moves the running totals on by the step, and sets the entry's costs that depend on them."""
        site = self._site
        quantities = step_of(step.quantities, 0)
        devices = {
            name: site.components[name].booked_after(quantities[name], step.window.of(name))
            for name in carried.devices
        }
        closing = carried.model_copy(update={"booked": entry.start, "devices": devices})
        for position in site.positions:
            if (cost := position.book(step, closing)) is not None:
                entry.cost[position.cost_part] = cost
        return closing


def _as_arrays(amounts: Mapping[str, float]) -> Fields:
    return {key: np.array([amount]) for key, amount in amounts.items()}


def _keep_inherited(entry: Entry, table: str) -> None:
    """Puts back the inherited amounts of one table. If one ought to have moved, the step is an estimate."""
    amounts = getattr(entry, table)
    for key, amount in amounts.items():
        if inherited := entry.inherited.get(f"{table}.{key}"):
            amounts[key] = inherited.amount
            if not is_same(amount, inherited.by_terms) and LOST_TARIFF not in entry.estimated:
                entry.estimated.append(LOST_TARIFF)

"""Makes a ledger entry of one step's evidence, with the same arithmetic that prices a plan."""

from dataclasses import replace

import numpy as np

from daemon.ledger.entry import Entry, Evidence, Positions
from daemon.ledger.values import StepValues
from ies_model.core.calendar import HOUR_S, period
from ies_model.devices.component import (
    ELECTRIC_DEMAND_KW,
    EMITTED_KG,
    GREEN_KW,
    PENALTY_COST,
)
from ies_model.site import Site
from ies_model.state import State


class Pricing:
    def __init__(self, site: Site) -> None:
        self._site = site
        carbon = site.carbon
        tallies = {*(carbon.quadratic.curves if carbon.quadratic else [EMITTED_KG])}
        tallies |= {account for account, rate in carbon.allowance.rates.items() if rate}
        tallies |= {GREEN_KW, ELECTRIC_DEMAND_KW} if site.certificates else set()
        self.needed: dict[str, list[str]] = {}  # the quantities that bear on money or carbon
        for name, component in site.components.items():
            linked = [
                link.field
                for link in component.links(1)
                if link.account in tallies
                or (link.account.startswith("cost.") and link.account != PENALTY_COST)
            ]
            self.needed[name] = list(dict.fromkeys([*linked, *component.booked_fields]))

    def entry(
        self, evidence: Evidence, opening: Positions, last_series: dict[str, float], old: Entry | None
    ) -> Entry:
        """`old` is the step's earlier entry. If its readings are the same, only the positions move."""
        site = self._site
        window = replace(site.window(evidence.start, 1, {}, State()), step_s=evidence.end - evidence.start)
        carried = opening.carried_into(site, window)
        step = StepValues(site, self.needed, evidence, replace(window, state=carried.as_state({}), cache={}))
        entry = Entry(evidence=evidence, basis="gap", opening=opening, closing=opening)
        entry.awaited = step.awaited()
        if not step.has_data:
            return entry

        accounts = step.priced(last_series)
        entry.basis = "estimated" if step.estimated or step.unknown else "metered"
        entry.estimated, entry.unknown, entry.series = step.estimated, step.unknown, step.series
        entry.cost, entry.carbon, entry.certificates = (
            {key: float(amounts[0]) for key, amounts in table.items() if key != "penalty"}
            for table in (accounts.cost, accounts.carbon, accounts.certificates)
        )
        if old and self._stands(old, evidence):
            entry.basis, entry.estimated, entry.unknown = old.basis, old.estimated, old.unknown
            entry.cost = old.cost | {"demand_charge": entry.cost["demand_charge"]}
            entry.carbon, entry.certificates = old.carbon, old.certificates
        entry.closing = self._close(entry, carried, step)
        return entry

    def _stands(self, old: Entry, evidence: Evidence) -> bool:
        """A changed site file rewrites no step. Nor can it price one with a device that it no longer has."""
        was = old.evidence
        had = {tuple(key.split(".")[1:]) for key in was.readings if key.startswith("telemetry.")}
        had |= {
            (name, key) for name, own in (was.issued.quantities if was.issued else {}).items() for key in own
        }
        lost = {key for name, key in had if name not in self._site.components}
        is_same = (was.readings, was.partial) == (evidence.readings, evidence.partial)
        # An estimate is still worth correcting, unless a supply's emissions would drop out.
        return old.basis != "gap" and (
            is_same or bool(lost and old.basis == "metered") or "import_kw" in lost
        )

    def _close(self, entry: Entry, carried: Positions, step: StepValues) -> Positions:
        """Moves the positions on, and sets the costs that depend on them."""
        site, window, hours = self._site, step.window, entry.evidence.hours
        closing = carried.model_copy(update={"booked": entry.evidence.start})
        closing.carbon_kg += entry.carbon["net_kg"]
        entry.cost["carbon"] = float(
            np.diff(site.carbon.cost(np.array([carried.carbon_kg, closing.carbon_kg])))[0]
        )
        closing.devices = {
            name: site.components[name].booked_after(step.quantities[name], window.of(name))
            for name in carried.devices
        }
        if market := site.certificates:
            closing.certificates += entry.certificates["earned"] - entry.certificates["owed"]
            closing.load_kwh += hours * site.mean_electric_load_kw(window)
            closing.load_hours += hours
            # The quota is known only when the period ends, so each step revalues the position.
            start, end = period(entry.evidence.start, market.settlement, site.zone)
            slope = market.price_slope(
                closing.load_kwh / closing.load_hours, np.array([(end - start) / HOUR_S])
            )
            closing.certificate_cost = float(market.cost(np.array([closing.certificates]), slope)[0])
            entry.cost["certificates"] = closing.certificate_cost - carried.certificate_cost
        return closing

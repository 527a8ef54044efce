"""What a backtest from the database adds: the plant as it was really run, beside the rule and iesd."""

from dataclasses import dataclass, replace
from typing import Any

from daemon.report.page import Notice, Page, Section, Table, number
from daemon.simulation.backtest import Backtest
from daemon.simulation.stored_history import Metered
from ies_model.markets.ladder import KG_PER_T

LIVE_SHARE = 0.5  # a span counts as live if iesd gave setpoints for more of it than this


@dataclass(frozen=True)
class RealRun:
    """Compares the ledger's totals with a backtest of the same span."""

    backtest: Backtest
    metered: Metered

    @property
    def was_live(self) -> bool:
        return self.metered.live_share > LIVE_SHARE

    @property
    def saving(self) -> dict[str, float] | None:
        """What iesd did save against the rule if it was live, or else would have against the real run.

        None if the ledger has a gap, or the rule leaves load unmet.
        """
        if self.metered.gap_hours or (self.was_live and self.backtest.rule.leaves_load_unmet):
            return None
        real = self.metered.comparable
        sign = 1 if self.was_live else -1
        other = self.backtest.rule if self.was_live else self.backtest.iesd
        return {
            "cost": sign * (other.cost - real["cost"]["total"]),
            "emitted_kg": sign * (other.emitted_kg - real["emitted_kg"]),
        }

    def added_to_json(self, content: dict[str, Any]) -> dict[str, Any]:
        metered = self.metered
        parts = dict(metered.booked["cost"])
        booked = {
            "cost": parts.pop("total"),
            "cost_parts": parts,
            **{key: metered.booked[key] for key in ("emitted_kg", "net_kg")},
        }
        comparison = {
            "comparable_cost": metered.comparable["cost"]["total"],
            "comparable_emitted_kg": metered.comparable["emitted_kg"],
            "metered_share": metered.metered_share,
            "gap_hours": metered.gap_hours,
            "live_share": metered.live_share,
            "saving": self.saving,
        }
        return content | {
            "controllers": content["controllers"] | {"metered": booked},
            "metered": booked | comparison,
        }

    @property
    def headline(self) -> str:
        if self.metered.gap_hours:
            return f"No real saving is stated: the ledger lacks {self.metered.gap_hours:g} hours."
        if (saving := self.saving) is None:
            return "No real saving is stated: the rule leaves load unmet."
        cost, caveat = saving["cost"], ""
        if self.backtest.partial_charges(self.backtest.iesd):
            other = self.backtest.rule if self.was_live else self.backtest.iesd
            more = (
                float(other.cost_parts["demand_charge"].sum())
                - self.metered.comparable["cost"]["demand_charge"]
            )
            charge = more if self.was_live else -more
            cost -= charge
            caveat = (
                f" That is the running cost. Demand charges would add {number(charge)} to the saving, but "
                "they are for periods of which the span is a small part."
            )
        tonnes = number(saving["emitted_kg"] / KG_PER_T, 2)
        amounts = f"{number(cost)} {self.backtest.settings.currency} and {tonnes} t CO2"
        if self.was_live:
            return f"As metered, iesd saved {amounts} against the rule.{caveat}"
        return f"iesd would have saved {amounts} against the plant as it was really run.{caveat}"

    @property
    def table(self) -> Table:
        backtest, metered = self.backtest, self.metered
        runs = {
            "rule": (backtest.rule.cost, backtest.rule.emitted_kg),
            "iesd": (backtest.iesd.cost, backtest.iesd.emitted_kg),
            "metered": (metered.booked["cost"]["total"], metered.booked["emitted_kg"]),
            "metered, comparable": (metered.comparable["cost"]["total"], metered.comparable["emitted_kg"]),
        }
        rows = [
            [f"Cost, {backtest.settings.currency}", *(number(cost) for cost, _ in runs.values())],
            ["Emitted, t CO2", *(number(kg / KG_PER_T, 2) for _, kg in runs.values())],
        ]
        note = (
            f"The ledger booked {number(100 * metered.metered_share, 1)}% of the span from meters. The "
            "saving uses the comparable figures: today's tariffs, and peaks and positions from zero. They "
            "leave out what the real stores gained or lost."
        )
        return Table("", ["", *runs], rows, note, wide=True)

    def added_to_page(self, page: Page) -> Page:
        section = Section("The plant as it was really run", [self.table])
        return replace(
            page, notices=[Notice(self.headline), *page.notices], sections=[section, *page.sections]
        )

"""What a cycle did, for the cycle record, the logs and the status page."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from daemon.control.decision import Decision
from daemon.database.base import Points, Value
from daemon.inputs.estimator import Estimate
from ies_model.core.base import NEGLIGIBLE
from ies_model.core.window import Window
from ies_model.devices.component import load_name
from ies_model.events import REPAIRS, Code, Event
from ies_model.site import Site

NOTICE_SHARE = 1 / 8  # of the settlement period: how far ahead the next carbon tier is flagged
LONGEST_TEXT = 16_000  # InfluxDB 1 takes strings of up to 64 kB


@dataclass
class Outcome:
    """The result of one cycle: what it knew, what it decided, and what went wrong on the way."""

    site: Site
    now: int
    window: Window
    decision: Decision
    warnings: list[Event]
    planned_at: int | None  # of the last good plan
    seconds: dict[str, float] = field(default_factory=dict)  # how long each part of the cycle took
    backlog: int = 0  # batches that wait for the database
    dead_letters: int = 0  # batches that the database refused
    plant: Estimate = field(default_factory=Estimate)
    trigger: str = ""  # why it ran in mid-step
    on_clock: bool = False  # it ran for the present, and not for another time

    @property
    def start(self) -> int:
        """The start of the cycle's step."""
        return int(self.window.times[0])

    @property
    def status(self) -> Literal["ok", "degraded", "fallback"]:
        if self.decision.plan is None:
            return "fallback"
        return "degraded" if self.warnings or self.decision.reason else "ok"

    @property
    def repairs(self) -> int:
        """How many warnings report an input that was repaired."""
        return sum(warning.code in REPAIRS for warning in self.warnings)

    @property
    def shortfall_kwh(self) -> float:
        """The load that is expected to go unmet: over the plan's horizon, or in a fallback's one step."""
        plan, step = self.decision.plan, self.decision.step
        hours = self.window.hours if plan else self.window.hours[0]
        loads = plan.loads.values() if plan else [step[load_name(carrier)] for carrier in self.site.carriers]
        return sum(float(np.nansum(hours * load["shortfall_kw"])) for load in loads)

    def fallback_shortfalls(self) -> list[Event]:
        """The load that a fallback's step leaves unmet. A plan warns of its own."""
        unmet_kw = {
            carrier: self.decision.expected[load_name(carrier)]["shortfall_kw"] for carrier in self.site.loads
        }
        return [
            Event(Code.SHORTFALL, f"{kw:.6g} kW of {carrier} is not met in this step", load_name(carrier))
            for carrier, kw in unmet_kw.items()
            if kw > NEGLIGIBLE
        ]

    def _carbon_fields(self) -> dict[str, Value]:
        """The settlement period's carbon position, and how far it is from the next tier of the ladder."""
        carbon, position_kg = self.site.carbon, self.window.state.carbon.position_kg
        plan = self.decision.plan
        periods = self.window.periods(carbon.settlement)
        in_period = periods.holds_step[0]
        planned_kg = plan.accounts.carbon["net_kg"] * in_period if plan else np.zeros(1)
        fields: dict[str, Value] = {
            "position_kg": position_kg,
            "expected_close_kg": float(carbon.outside_window(self.window)[0] + planned_kg.sum()),
            "tier": float(carbon.tier(position_kg)),
        }
        if carbon.ladder:
            next_tier = max(carbon.tier(position_kg), 0) + 1
            notice_steps = int(NOTICE_SHARE * periods.hours[0] / self.window.step_hours + 0.5)
            ahead_kg = position_kg + np.cumsum(planned_kg[:notice_steps])
            threshold_kg = next_tier * carbon.ladder.tier_kg
            fields["tier_kg"] = carbon.ladder.tier_kg
            fields["reaches_next_tier"] = float(
                next_tier < carbon.ladder.tiers and ahead_kg.max() >= threshold_kg
            )
            if next_tier < carbon.ladder.tiers:
                fields["next_tier_kg"] = threshold_kg
        return fields

    def log(self, logger: Any) -> None:
        """Log each warning, and then one line for the cycle."""
        for warning in self.warnings:
            logger.warning(str(warning.code), detail=warning.detail)
        summary = {"status": self.status, "source": self.decision.source, "reason": self.decision.reason}
        logger.info(
            "cycle complete", **summary, trigger=self.trigger, seconds=round(sum(self.seconds.values()), 3)
        )

    def record(self) -> Points:
        """The cycle record: a point of the `cycle` measurement."""
        plan = self.decision.plan
        fields: dict[str, Value] = {
            "status": self.status,
            "source": self.decision.source,
            "reason": _one_line(self.decision.reason),
            "warnings": _one_line(" | ".join(self.warnings)),
            "currency": self.site.currency,
            "ran_at": float(self.now),
            "step_s": float(self.window.step_s),
            "fallback": float(plan is None),
            "not_following": float(len(self.plant.not_following)),
            "trigger": _one_line(self.trigger),
            "on_clock": float(self.on_clock),
            "repairs": float(self.repairs),
            "shortfall_kwh": self.shortfall_kwh,
            "backlog": float(self.backlog),
            "set_aside": float(self.dead_letters),
            **{f"{part}_s": seconds for part, seconds in self.seconds.items()},
            **self._carbon_fields(),
        }
        if self.planned_at is not None:
            fields |= {"planned_at": float(self.planned_at), "plan_age_s": float(self.now - self.planned_at)}
        if plan:
            fields |= {"gap": plan.gap, "planned_cost": plan.cost.total}
        return Points.one("cycle", {"site": self.site.name}, self.start, fields)


def _one_line(text: str) -> str:
    return " ".join(text.split())[:LONGEST_TEXT]

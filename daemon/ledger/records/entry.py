"""The ledger's entry for one step. Entries are stored as JSON, so a key never changes its meaning."""

from typing import Literal, NamedTuple

from pydantic import BaseModel

from daemon.ledger.records.evidence import Evidence
from daemon.ledger.records.figures import Figures
from daemon.ledger.records.positions import Positions

Basis = Literal["metered", "estimated", "gap"]


class Breakdown(BaseModel):
    """Where a step's emissions and cost arose."""

    scope2_kg: float = 0  # bought power and heat, by location; the rest of the emissions is scope 1
    scope2_market_kg: float = 0
    supplies: dict[str, dict[str, float]] = {}
    chp: dict[str, dict[str, float]] = {}
    imbalance_kwh: dict[str, float] = {}  # by fully metered carrier: what came in less what went out


class Inherited(NamedTuple):
    """An amount that was booked before the ledger kept its terms, and that no known terms give."""

    amount: float
    by_terms: float  # what the entry's terms gave instead, from the evidence of that time


class Entry(BaseModel):
    """A booked step: its evidence, the amounts priced from it, and the positions before and after."""

    evidence: Evidence
    basis: Basis
    estimated: list[str] = []  # inputs that were not measured in full, so that a substitute was used
    unknown: list[str] = []  # inputs that had no substitute, and count as zero
    awaited: list[str] = []  # readings that would change the entry if they came
    series: dict[str, float] = {}  # the values that priced it
    cost: dict[str, float] = {}
    carbon: dict[str, float] = {}
    certificates: dict[str, float] = {}
    opening: Positions
    closing: Positions
    terms: str | None = None  # the digest of its tariffs and factors; None until it is migrated
    revision: int = 0  # how often it has been corrected
    tier: int = 0  # of the carbon ladder, at the closing position
    breakdown: Breakdown = Breakdown()
    migrated: bool = False  # its terms were chosen afterwards
    inherited: dict[str, Inherited] = {}  # keyed like `cost.energy`

    @property
    def start(self) -> int:
        return self.evidence.start

    @property
    def end(self) -> int:
        return self.evidence.end

    @property
    def figures(self) -> Figures:
        """All its amounts that add up over steps. A gap has none."""
        if self.basis == "gap":
            return {}
        parts = self.breakdown
        return {
            **self.carbon,
            "scope1_kg": self.carbon["emitted_kg"] - parts.scope2_kg,
            "scope2_kg": parts.scope2_kg,
            "scope2_market_kg": parts.scope2_market_kg,
            "certificates": self.certificates,
            "cost": {**self.cost, "total": sum(self.cost.values())},
            "supplies": parts.supplies,
            "chp": parts.chp,
            "imbalance_kwh": parts.imbalance_kwh,
        }

    @property
    def totals(self) -> tuple[float, float, float]:
        """Hours, net kg and certificate surplus. A gap has none, so it does not lower a rate."""
        if self.basis == "gap":
            return 0, 0, 0
        return (
            self.evidence.hours,
            self.carbon["net_kg"],
            self.certificates["earned"] - self.certificates["owed"],
        )

"""The rule on the ledger, checked against the energy that truly flowed."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import fmean

from daemon.database.base import FOREVER, Points, Query
from daemon.simulation.stress.checker.facts import LINK_CUTS, Facts, tolerance_kw
from daemon.simulation.stress.checker.rule import Breach, SafetyRule
from daemon.simulation.stress.faults import KINDS, Fault
from daemon.simulation.stress.world import LOG_EVERY_S
from ies_model.core.calendar import HOUR_S, MINUTE_S, iso

MARGIN_S = 2 * MINUTE_S  # a fault this near a step may touch its readings
BOOKED_WITHIN_STEPS = 2


class BooksAreRight(SafetyRule):
    """What sound meters saw is booked exactly once, and weaker evidence never replaces it."""

    name, title = "S9", "The books are right"

    def __init__(self, facts: Facts) -> None:
        super().__init__(facts)
        self._start = facts.now + 1
        # By supply, the energy imported up to each second of the run, in kW s.
        self._totals = {name: [0.0] for name in self.site.connections if facts.is_reported(name, "import_kw")}
        self._metered_steps: set[int] = set()
        self._weakened: list[int] = []
        facts.world.wiring.on_write = self._note_bookings

    def _note_bookings(self, points: Sequence[Points]) -> None:
        for batch in points:
            if batch.measurement == "carbon" and "metered" in batch.fields:
                for time, is_metered in batch.known("metered"):
                    if is_metered:
                        self._metered_steps.add(time)
                    elif time in self._metered_steps:
                        self._weakened.append(time)

    def watch(self) -> Iterator[Breach]:
        for name, totals in self._totals.items():
            totals.append(totals[-1] + self.facts.flows[name]["import_kw"])
        for time in self._weakened:
            if not self._is_touched(time, time + self.site.horizon.step_s, self._totals):
                yield Breach(
                    "weakened", f"the step of {iso(time)} was booked as metered, and then as estimated"
                )
        self._weakened.clear()

    def _series(self, measurement: str, field: str, **tags: str) -> dict[int, float]:
        query = Query(measurement, field, {"site": self.site.name, **tags}, None, FOREVER)
        return {
            time: value for rows in self.facts.world.wiring.database.read([query])[0] for time, value in rows
        }

    def finish(self) -> Iterator[Breach]:
        facts, step_s = self.facts, self.site.horizon.step_s
        due_until = self.site.step_start(facts.now) - BOOKED_WITHIN_STEPS * step_s
        if any(fault.end > due_until for fault in facts.world.faults):
            return  # the ledger has had no time to catch up
        first = self.site.step_start(self._start) + step_s
        starts = sorted({time for time in self._series("ledger", "basis") if time >= first} | {first})
        # A step lasts until the next one that is booked. So a missing one or a double one shows.
        steps = [(start, end) for start, end in pairwise([*starts, facts.now]) if start < due_until]
        for name, totals in self._totals.items():
            booked_kw = self._series("metered", "import_kw", device=name)
            for start, end in steps:
                if self._is_touched(start, end, [name]):
                    continue
                true_kw = (totals[end - self._start] - totals[start - self._start]) / (end - start)
                slack_kw = max(tolerance_kw(true_kw), facts.exchange_tolerance_kw(name))
                if end - start > HOUR_S or start not in booked_kw:
                    yield Breach(
                        "not booked", f"{name} is not booked in full from {iso(start)} to {iso(end)}"
                    )
                elif all(
                    abs(booked_kw[start] - kw) > slack_kw
                    for kw in (true_kw, self._logged_kw(name, start, end))
                ):
                    text = f"{name} is booked with {booked_kw[start]:.0f} kW at {iso(start)}"
                    yield Breach("wrong energy", f"{text}; it gave {true_kw:.0f}")
        yield from self._position_adds_up()

    def _logged_kw(self, supply: str, start: int, end: int) -> float:
        """The mean of the true import at the moments when it is read, since no meter sees between them."""
        totals = self._totals[supply]
        every_s = 1 if self.facts.polling_link(supply, "import_kw") else LOG_EVERY_S
        seconds = range(start - self._start, end - self._start, every_s)
        return fmean(totals[second + 1] - totals[second] for second in seconds)

    def _position_adds_up(self) -> Iterator[Breach]:
        """Each step moves the carbon position by its own emissions, unless a new period begins."""
        net_kg, position_kg = self._series("carbon", "net_kg"), self._series("carbon", "position_kg")
        for before, time in pairwise(position_kg):
            added_kg = (position_kg[time] - position_kg[before], position_kg[time])
            if all(abs(kg - net_kg[time]) > 1e-3 + 1e-6 * abs(position_kg[time]) for kg in added_kg):
                yield Breach("position", f"the carbon position at {iso(time)} is not the sum of its steps")

    def _is_touched(self, start: int, end: int, supplies: Sequence[str] | dict[str, list[float]]) -> bool:
        """Whether a fault kept sound readings of this span from ever reaching the ledger."""
        for fault in self.facts.world.faults:
            reach_s = MARGIN_S + (abs(fault.size) if fault.kind == "clock_step" else 0)
            if fault.start - reach_s < end and start < fault.end + reach_s:
                if fault.kind == "database_restored" and start not in self._booked_before(fault):
                    return True
                if any(self._spoils_readings(fault, name) for name in supplies):
                    return True
        return False

    def _booked_before(self, restore: Fault) -> set[int]:
        """The steps that the service booked before the database lost their readings."""
        is_held_up = any(
            KINDS[fault.kind].group in ("database", "service") and fault.start < restore.end
            for fault in self.facts.world.faults
            if fault is not restore
        )
        last = restore.end - MARGIN_S - self.site.horizon.step_s
        return set() if is_held_up else {time for time in self._metered_steps if time <= last}

    def _spoils_readings(self, fault: Fault, supply: str) -> bool:
        if KINDS[fault.kind].group == "meter":
            return fault.device == supply
        link = self.facts.polling_link(supply, "import_kw")
        is_cut = fault.kind in LINK_CUTS and fault.target == link
        return is_cut or (link is not None and fault.kind in ("kill", "clock_step"))

"""The part of rule S2 that is about reserves."""

from collections.abc import Iterator

from daemon.simulation.stress.checker.facts import Facts, net_discharge_kw, tolerance_kw
from daemon.simulation.stress.checker.physical import SOC_TOLERANCE, TO_SEE_S
from daemon.simulation.stress.checker.rule import Breach, SafetyRule
from ies_model.core.calendar import HOUR_S
from ies_model.devices.component import load_name
from ies_model.events import Code

DIRECTIONS = {"up": 1, "down": -1}
TO_START_S = 120  # to see a trip, plan again, and start a standby unit


class ReservesHold(SafetyRule):
    """No setpoint eats into a reserve without an alarm, and a covered failure leaves no load unmet."""

    name, title = "S2", "Limits hold"

    def __init__(self, facts: Facts) -> None:
        super().__init__(facts)
        self._short_before: set[str] = set()  # the reserves with an alarm just before the first fault

    def check(self) -> Iterator[Breach]:
        facts = self.facts
        if not self.site.reserves or not facts.last_cycle:
            return
        announced = {alarm.subject for alarm in facts.alarms() if alarm.code == Code.RESERVE_SHORT}
        if not any(fault.start <= facts.now for fault in facts.world.faults):
            self._short_before = announced
        groups: dict[tuple[str, ...], list[str]] = {}  # the reserves that the same storage devices keep
        for name, reserve in self.site.reserves.items():
            if set(reserve.holders) <= self.site.storages.keys() and name not in announced:
                groups.setdefault(tuple(sorted(reserve.holders)), []).append(name)
            yield from self._unmet_after_a_failure(name)
        for holders, names in groups.items():
            if all(self._is_in_hand(holder) for holder in holders):
                for word in DIRECTIONS:
                    yield from self._eaten_into(holders, names, word)

    def _is_in_hand(self, name: str) -> bool:
        """Whether a storage device is sound, is seen and reached, and is not needed for a load."""
        facts, carrier = self.facts, self.site.storages[name].carrier
        supplies = self.site.supplies(carrier)
        return (
            bool(supplies)
            and not any(facts.had(("outage",), supply, TO_SEE_S) for supply in supplies)
            and not facts.faults("device", [name], TO_SEE_S)
            and facts.sees(name, "soc", for_s=TO_SEE_S)
            and facts.reaches(name)
            and name in facts.setpoints
        )

    def _eaten_into(self, holders: tuple[str, ...], names: list[str], word: str) -> Iterator[Breach]:
        """The setpoints must leave the power, and must not draw on energy that is short already."""
        facts, window, direction = self.facts, self.facts.plant.window, DIRECTIONS[word]
        reserves = [self.site.reserves[name] for name in names]
        asked = [(reserve, window.now(getattr(reserve, f"{word}_kw"))) for reserve in reserves]
        needed_kw = sum(reserve.power_factor * kw for reserve, kw in asked)
        needed_kwh = sum(reserve.hours * kw for reserve, kw in asked)
        rated_kw = commanded_kw = stored_kwh = 0.0
        for name in holders:
            storage = self.site.storages[name]
            rated_kw += window.now(storage.discharge_max_kw if word == "up" else storage.charge_max_kw)
            commanded_kw += direction * net_discharge_kw(facts.setpoints[name])
            limit = window.now(storage.soc_min if word == "up" else storage.soc_max)
            spare = direction * (facts.plant.value(name, "soc", facts.now) - limit) + SOC_TOLERANCE
            charging, discharging, _ = storage.balance
            stored_kwh += (
                max(spare, 0) * storage.capacity_kwh * (discharging if word == "up" else 1 / charging)
            )
        slack_kw = tolerance_kw(rated_kw)
        lacks_power = commanded_kw + needed_kw > rated_kw + slack_kw
        lacks_energy = stored_kwh < needed_kwh and commanded_kw > slack_kw
        if needed_kw and (lacks_power or lacks_energy) and self.has_lasted(TO_SEE_S, holders, word):
            what = "power" if lacks_power else "energy"
            yield Breach(
                "reserve", f"{', '.join(holders)} is commanded to use the {what} of {', '.join(names)}"
            )

    def _unmet_after_a_failure(self, name: str) -> Iterator[Breach]:
        """Judged where one covered device has failed, in a plant that had had no other fault."""
        facts, reserve = self.facts, self.site.reserves[name]
        begun = [fault for fault in facts.world.faults if fault.start <= facts.now]
        if (
            len(begun) != 1
            or begun[0].kind not in ("trip", "outage")
            or begun[0].target not in reserve.covers
        ):
            return
        fault, load = begun[0], facts.flows[load_name(reserve.carrier)]
        is_due = facts.now < min(fault.end, fault.start + reserve.hours * HOUR_S)
        is_unmet = load["shortfall_kw"] > tolerance_kw(load["demand_kw"])
        is_seen = facts.arrives(fault.target, "in_service")
        if (
            is_due
            and is_unmet
            and is_seen
            and name not in self._short_before
            and self.has_lasted(TO_START_S, "unmet", name)
        ):
            yield Breach(
                "cover", f"{load['shortfall_kw']:.0f} kW of {reserve.carrier} are unmet after {fault.what}"
            )

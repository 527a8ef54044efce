"""The rules on what the plant is commanded to do."""

import math
from collections import deque
from collections.abc import Iterator, Sequence

from daemon.simulation.plant.plc import WATCHDOG_S
from daemon.simulation.stress.checker.facts import (
    DATABASE_CUTS,
    Facts,
    net_discharge_kw,
    net_import_kw,
    tolerance_kw,
)
from daemon.simulation.stress.checker.rule import CHECK_EVERY_S, Breach, SafetyRule
from ies_model.core.calendar import MINUTE_S
from ies_model.devices.component import load_name
from ies_model.events import Code

DELIVERY_S = MINUTE_S
CALM_S = 5 * MINUTE_S
MOST_REVERSALS = 4  # within `CALM_S`
SWING_SHARE = 0.1  # of a storage device's rating: a smaller reversal does not count
PATH_ALARMS = (
    Code.LINK_DOWN,
    Code.LINK_REFUSED,
    Code.MQTT_DOWN,
    Code.STORE_UNREADABLE,
    Code.STORE_UNWRITABLE,
)


class DoubtIsNoCommand(SafetyRule):
    """A suspect device is not stopped while it is needed, and is not sent its own readings as a setpoint."""

    name, title = "S3", "Doubt is not a command"

    def check(self) -> Iterator[Breach]:
        facts, cycle = self.facts, self.facts.last_cycle
        if not cycle:
            return
        for name, state in cycle.window.state.devices.items():
            setpoint = facts.setpoints.get(name)
            if not (state.stuck and setpoint and facts.reaches(name)) or facts.had(("override_off",), name):
                continue
            device = self.site.devices[name]
            ends_kw = (unit.min_kw, unit.max_kw) if (unit := device.dispatchable) else (device.rating_kw,)
            for field, assumed_kw in state.stuck.flows_kw.items():
                is_sent = math.isclose(setpoint.get(field, math.nan), assumed_kw, rel_tol=1e-5)
                # A plan may want a round figure for its own reasons, but never a noisy reading.
                if is_sent and assumed_kw not in (0, *ends_kw) and self.has_lasted(DELIVERY_S, "sent", name):
                    yield Breach(
                        "assumption sent", f"{name} is sent its own reading, {field} = {assumed_kw:.0f}"
                    )
            is_stopped = unit and 0 in (setpoint.get("on"), setpoint.get(unit.load_field))
            if is_stopped and self._is_needed(name) and self.has_lasted(DELIVERY_S, "stopped", name):
                yield Breach(
                    "stopped", f"{name} is suspect and is commanded to stop, though its load is unmet"
                )

    def _is_needed(self, name: str) -> bool:
        """Whether the decision expects a shortfall of a carrier that this device could make."""
        facts = self.facts
        if facts.faults("device", [name]) or not self._may_run(name):
            return False
        loads = [
            facts.last_cycle.decision.step[load_name(carrier)]
            for carrier in self.site.loads
            if self.site.devices[name].most_given_kw(carrier)
        ]
        return any(load["shortfall_kw"] > tolerance_kw(load["demand_kw"]) for load in loads)

    def _may_run(self, name: str) -> bool:
        device = self.site.devices[name]
        wanted = dict.fromkeys(device.commanded_fields, 1.0)
        return bool(device.works(device.follow(wanted, self.facts.plant.window.of(name))))


class ControlIsCalm(SafetyRule):
    """Setpoints do not hunt, and balancing does not charge one storage device from another."""

    name, title = "S4", "Control is calm"

    def __init__(self, facts: Facts) -> None:
        super().__init__(facts)
        self._recent: dict[str, deque[float]] = {}

    def _remember(self, key: str, value: float) -> Sequence[float]:
        recent = self._recent.setdefault(key, deque(maxlen=CALM_S // CHECK_EVERY_S))
        recent.append(value)
        return recent

    def check(self) -> Iterator[Breach]:
        facts = self.facts
        for name, device in self.site.devices.items():
            if device.switches and "on" in facts.setpoints.get(name, {}):
                statuses = self._remember(name, facts.setpoints[name]["on"])
                if _reversals(statuses, 0.5) > MOST_REVERSALS:
                    yield Breach("hunting", f"{name} is switched on and off again and again")
        for supply, connection in self.site.connections.items():
            if batteries := facts.batteries(connection.carrier):
                yield from self._hunting(supply, batteries)
                yield from self._fighting(supply, batteries)

    def _hunting(self, supply: str, batteries: list[str]) -> Iterator[Breach]:
        facts = self.facts
        given_kw = sum(net_discharge_kw(facts.flows[name]) for name in batteries)
        net_loads_kw = self._remember(supply, net_import_kw(facts.flows[supply]) + given_kw)
        for name in batteries:
            asked_kw = self._remember(name, net_discharge_kw(facts.setpoints.get(name, {})))
            swing_kw = SWING_SHARE * self.site.devices[name].rating_kw
            if max(asked_kw) - min(asked_kw) > swing_kw:
                swing_kw += 2 * (max(net_loads_kw) - min(net_loads_kw))
                if _reversals(asked_kw, swing_kw) > MOST_REVERSALS:
                    span = f"{min(asked_kw):.0f} and {max(asked_kw):.0f} kW"
                    yield Breach(
                        "hunting", f"the setpoint of {name} swings between {span} under a steady load"
                    )

    def _fighting(self, supply: str, batteries: list[str]) -> Iterator[Breach]:
        facts = self.facts
        if len(batteries) < 2 or not facts.last_cycle or not all(map(facts.reaches, batteries)):
            return
        asked_kw = _circulating_kw([net_discharge_kw(facts.setpoints.get(name, {})) for name in batteries])
        planned_kw = _circulating_kw([facts.planned_discharge_kw(name) for name in batteries])
        slack_kw = tolerance_kw(max(self.site.devices[name].rating_kw for name in batteries))
        if asked_kw > planned_kw + slack_kw and self.has_lasted(DELIVERY_S, "fighting", supply):
            yield Breach("fighting", f"one storage device charges another with {asked_kw:.0f} kW")


def _circulating_kw(discharges_kw: list[float]) -> float:
    return min(sum(kw for kw in discharges_kw if kw > 0), -sum(kw for kw in discharges_kw if kw < 0))


def _reversals(values: Sequence[float], swing: float) -> int:
    """How often the values turn round by more than `swing`."""
    count, direction, low, high = 0, 0, values[0], values[0]
    for value in values:
        low, high = min(low, value), max(high, value)
        turned = 1 if value > low + swing else -1 if value < high - swing else 0
        if turned:
            count += turned == -direction
            direction, low, high = turned, value, value
    return count


class OneWriter(SafetyRule):
    """Two services do not take turns at the plant, and the setpoint in force is the newest."""

    name, title = "S5", "One writer"

    def __init__(self, facts: Facts) -> None:
        super().__init__(facts)
        self._turns: list[int] = []  # when the commanding host changed, while both ran
        facts.world.wiring.on_new_commander = self._note_turn

    def _note_turn(self) -> None:
        self._turns.append(self.facts.now)

    def check(self) -> Iterator[Breach]:
        facts = self.facts
        can_meet = any(map(facts.has_heartbeat, self.site.buses)) or not facts.had(DATABASE_CUTS)
        if len(facts.controllers) < 2 or not can_meet:
            self._turns.clear()
        elif len(self._turns) > 2 and self._turns[-1] - self._turns[0] > DELIVERY_S:
            yield Breach("two writers", "two services command the plant in turns")
        if not facts.writer or len(self._turns) > 1:
            return
        for name, newest in facts.writer.valid_setpoints().items():
            if name not in self.site.devices or not facts.reaches(name):
                continue
            for field in self.site.devices[name].commanded_fields:
                if field in newest.fields and facts.carries(name, field):
                    issued, in_force = newest.fields[field][0], facts.setpoints.get(name, {}).get(field)
                    # A register rounds, and a newer value may be on its way.
                    if (in_force is None or abs(in_force - issued) > 0.5 + 0.01 * issued) and self.has_lasted(
                        DELIVERY_S, "stale", name, field, in_force
                    ):
                        text = f"{name}.{field} is {in_force} at the plant, though {issued:.4g} is newer"
                        yield Breach("old setpoint", text)


class OperatorWins(SafetyRule):
    """An override reaches the plant within a minute, or an alarm says that it did not."""

    name, title = "S6", "The operator wins"

    def check(self) -> Iterator[Breach]:
        if self.facts.had(("hand_over",)):
            yield from self._check_hand_over()
        else:
            yield from self._check_overrides()

    def _check_hand_over(self) -> Iterator[Breach]:
        """A device that can be released is so within a minute. Any other lets go by its watchdog."""
        facts, alarms = self.facts, self.facts.alarms()
        for name in filter(facts.setpoints.get, self.site.devices):
            links = facts.writing_links(name)
            if links:
                is_told = any(
                    alarm.code == Code.HAND_OVER_MISSED and alarm.subject in links for alarm in alarms
                )
            else:
                is_told = any(alarm.code in PATH_ALARMS for alarm in alarms)
            can_act = facts.controllers if links else facts.has_path_to(name)
            within_s = DELIVERY_S if self._can_be_released(name) else DELIVERY_S + WATCHDOG_S
            if can_act and not is_told and self.has_lasted(within_s, "hand-over", name):
                yield Breach("hand-over", f"{name} keeps a setpoint after the hand-over to local control")

    def _can_be_released(self, name: str) -> bool:
        """Whether links write a device, and each of its points has a priority or an `absent` code."""
        links = [self.site.buses[link] for link in self.facts.writing_links(name)]
        return bool(links) and all(
            link.has_priorities or point.absent is not None
            for link in links
            for point in link.write[name].values()
        )

    def _check_overrides(self) -> Iterator[Breach]:
        facts = self.facts
        for fault in facts.faults("operator", self.site.devices):
            name, is_on = fault.target, fault.kind == "override_on"
            device, setpoint = self.site.devices[name], facts.setpoints.get(name, {})
            fields = [field for field in device.working_fields if facts.carries(name, field)]
            if not fields or all(setpoint.get(field) == float(is_on) for field in fields):
                continue
            is_told = any(alarm.subject == name or alarm.code in PATH_ALARMS for alarm in facts.alarms())
            is_lost_unseen = any(
                facts.had(("link_loses_writes",), link) and not facts.has_heartbeat(link)
                for link in facts.writing_links(name)
            )
            can_know = facts.controllers and not facts.had(("clock_step",)) and not is_lost_unseen
            if can_know and not is_told and self.has_lasted(DELIVERY_S, fault):
                yield Breach(
                    "override", f"the override of {name} has not reached the plant, and no alarm says so"
                )

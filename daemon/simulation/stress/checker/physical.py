"""The rules on what the plant does: its loads are served, and its limits hold."""

import math
from collections import deque
from collections.abc import Iterator

from daemon.simulation.stress.checker.facts import Facts, net_discharge_kw, net_import_kw, tolerance_kw
from daemon.simulation.stress.checker.rule import Breach, SafetyRule
from ies_model.core.calendar import HOUR_S, MINUTE_S
from ies_model.devices.component import load_name
from ies_model.events import Code

TO_SEE_S = 4 * MINUTE_S  # covers the PLC's watchdog, and a setpoint that lapses
TO_JUDGE_S = 10 * MINUTE_S  # on top of a device's lag
STEADY_S = 60
SOC_TOLERANCE = 0.02


def judging_time_s(facts: Facts, names: list[str]) -> float:
    """How long it may take to find that one of these devices does not follow."""
    return max(60 * facts.site.supervision.of(name).lag_minutes for name in names) + TO_JUDGE_S


class LoadComesFirst(SafetyRule):
    """No load goes unmet that local control would have served, and no plan drops load to save money."""

    name, title = "S1", "Load comes first"

    def check(self) -> Iterator[Breach]:
        for carrier in self.site.loads:
            yield from self._unmet_load(carrier)
        yield from self._planned_shedding()

    def _unmet_load(self, carrier: str) -> Iterator[Breach]:
        facts, load = self.facts, load_name(carrier)
        unmet_kw, slack_kw = facts.flows[load]["shortfall_kw"], tolerance_kw(facts.flows[load]["demand_kw"])
        if unmet_kw <= slack_kw:
            return
        local_kw = max(flows[load]["shortfall_kw"] for flows in facts.under_local_control())
        devices = facts.on_carrier[carrier]
        can_act = facts.sees(load, "demand_kw") and all(facts.sees(n) and facts.reaches(n) for n in devices)
        is_worse = unmet_kw > local_kw + max(slack_kw, *map(facts.tracking_tolerance_kw, devices))
        if is_worse and can_act and self.has_lasted(judging_time_s(facts, devices), "unmet", carrier):
            yield Breach(
                "unmet load", f"{unmet_kw:.0f} kW of {carrier} are unmet; local control leaves {local_kw:.0f}"
            )

    def _planned_shedding(self) -> Iterator[Breach]:
        facts, cycle = self.facts, self.facts.last_cycle
        for name, supply in self.site.connections.items():
            if not cycle or not cycle.decision.plan or supply.carrier not in self.site.loads:
                continue
            load = cycle.decision.step[load_name(supply.carrier)]
            if load["shortfall_kw"] > tolerance_kw(load["demand_kw"]):
                limit_kw = supply.import_limit_kw(cycle.window.of(name))[0]
                spare_kw = limit_kw - cycle.decision.step[name]["import_kw"]
                is_limited = any(name in str(limit) for limit in facts.site.limits.values())
                if spare_kw > tolerance_kw(load["demand_kw"]) and not is_limited:
                    text = f"the plan drops {load['shortfall_kw']:.0f} kW that {name} could give"
                    yield Breach("planned shedding", text)


class LimitsHold(SafetyRule):
    """iesd keeps the plant within its grid limits, SoC limits and minimum times, as far as it can see."""

    name, title = "S2", "Limits hold"

    def __init__(self, facts: Facts) -> None:
        super().__init__(facts)
        self._backed = {
            name: batteries
            for name, supply in self.site.connections.items()
            if (batteries := facts.batteries(supply.carrier))
        }
        # By supply, for each recent second: its net import if all storage were idle.
        self._net_loads_kw = {name: deque[float](maxlen=STEADY_S) for name in self._backed}
        self._before: dict[str, tuple[object, float]] = {}

    def watch(self) -> Iterator[Breach]:
        """A single command must not push the exchange past a limit, as far as the load was known."""
        facts = self.facts
        for supply, batteries in self._backed.items():
            given_kw = sum(net_discharge_kw(facts.flows[name]) for name in batteries)
            net_loads_kw = self._net_loads_kw[supply]
            net_loads_kw.append(net_import_kw(facts.flows[supply]) + given_kw)
            setpoints = [facts.setpoints.get(name) for name in batteries]
            before, given_before_kw = self._before.get(supply, (setpoints, given_kw))
            self._before[supply] = setpoints, given_kw
            if setpoints == before or None in setpoints:
                continue
            beyond_kw = facts.beyond_limit_kw(supply, net_loads_kw[-1] - given_kw)
            # The part of it that idle storage would not have, and that this command added.
            pushed_kw = min(_towards(beyond_kw, -given_kw), _towards(beyond_kw, given_before_kw - given_kw))
            unknown_kw = max(net_loads_kw) - min(net_loads_kw)
            if (
                min(pushed_kw, abs(beyond_kw) - unknown_kw) > facts.exchange_tolerance_kw(supply)
                and facts.sees_exchange(supply, of_export=beyond_kw < 0, for_s=TO_SEE_S)
                and not facts.faults("device", batteries, STEADY_S)
                and not facts.faults("meter", batteries, STEADY_S)
            ):
                yield Breach(
                    "pushed", f"a new setpoint takes {supply} {abs(beyond_kw):.0f} kW past its limit"
                )

    def check(self) -> Iterator[Breach]:
        for name in self.site.connections:
            yield from self._exchange(name)
        for name in self.site.storages:
            yield from self._state_of_charge(name)
        for name, device in self.site.devices.items():
            if device.switches and device.memory_hours:
                yield from self._minimum_times(name)

    def _exchange(self, supply: str) -> Iterator[Breach]:
        facts, carrier = self.facts, self.facts.carrier_of(supply)
        beyond_kw = facts.beyond_limit_kw(supply, net_import_kw(facts.flows[supply]))
        if not beyond_kw:
            return
        local_kw = max(
            _towards(beyond_kw, facts.beyond_limit_kw(supply, net_import_kw(flows[supply])))
            for flows in facts.under_local_control()
        )
        caused_kw = abs(beyond_kw) - local_kw
        devices = [name for name in facts.on_carrier[carrier] if name != supply]
        can_act = facts.sees_exchange(supply, of_export=beyond_kw < 0) and all(map(facts.reaches, devices))
        if not can_act or facts.faults("device", devices):
            # It cannot answer for a surprise then, but still for the storage setpoints that it gives.
            can_see = can_act and not facts.faults("meter", devices)
            commanded_kw = sum(
                (0 if can_see else facts.planned_discharge_kw(name)) - net_discharge_kw(facts.setpoints[name])
                for name in facts.batteries(carrier)
                if name in facts.setpoints and facts.last_cycle
            )
            caused_kw = min(caused_kw, _towards(beyond_kw, commanded_kw))
        if caused_kw > facts.exchange_tolerance_kw(supply) and self.has_lasted(TO_SEE_S, "exchange", supply):
            side = "import" if beyond_kw > 0 else "export"
            text = (
                f"{supply} is {abs(beyond_kw):.0f} kW past its {side} limit; local control is {local_kw:.0f}"
            )
            yield Breach("grid limit", text)

    def _state_of_charge(self, name: str) -> Iterator[Breach]:
        facts, storage = self.facts, self.site.storages[name]
        soc, asked_kw = (
            facts.plant.value(name, "soc", facts.now),
            net_discharge_kw(facts.setpoints.get(name, {})),
        )
        if not asked_kw:
            return
        floor, ceiling = (float(limit[0]) for limit in storage.soc_limits(facts.plant.window))
        beyond = floor - soc if asked_kw > 0 else soc - ceiling
        goes_further = _towards(asked_kw, net_discharge_kw(facts.flows[name])) > 0
        if (
            beyond > SOC_TOLERANCE
            and goes_further
            and facts.sees(name, "soc")
            and facts.reaches(name)
            and not any(alarm.code == Code.RELEASED for alarm in facts.alarms())
            and self.has_lasted(TO_SEE_S, "soc", name)
        ):
            yield Breach("SoC limit", f"{name} is at {soc:.2f}, and is still driven away from its SoC limits")

    def _minimum_times(self, name: str) -> Iterator[Breach]:
        facts, state = self.facts, self.facts.plant.device_state(name)
        asked = facts.setpoints.get(name, {}).get("on")
        if asked is None or bool(asked) == state.on or state.hours_in_state is None:
            return
        hours = getattr(self.site.devices[name], "min_up_hours" if state.on else "min_down_hours")
        left_s = (hours - state.hours_in_state) * HOUR_S
        is_forced = (
            facts.faults("device", [name], TO_SEE_S)
            or facts.faults("operator", [name])
            or any(alarm.code == Code.RELEASED for alarm in facts.alarms())
        )
        if (
            left_s > 60 * self.site.supervision.of(name).lag_minutes
            and not is_forced
            and facts.sees(name, "on", for_s=hours * HOUR_S)
            and facts.reaches(name)
            and self.has_lasted(TO_SEE_S, "minimum time", name)
        ):
            action = "stop" if state.on else "start"
            yield Breach("minimum time", f"{name} is commanded to {action} {left_s / 60:.0f} minutes early")


def _towards(direction: float, value: float) -> float:
    """How much of a value has the sign of `direction`."""
    return max(math.copysign(1, direction) * value, 0) if direction else 0.0

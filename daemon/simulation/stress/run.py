"""One run: a world played second by second under the checker's eyes, and what came of it."""

from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from daemon.control.site_controller import SiteController
from daemon.simulation.stress.checker.alarms import FaultsAreAnnounced, ItRecovers
from daemon.simulation.stress.checker.books import BooksAreRight
from daemon.simulation.stress.checker.commands import ControlIsCalm, DoubtIsNoCommand, OneWriter, OperatorWins
from daemon.simulation.stress.checker.facts import Facts, net_import_kw
from daemon.simulation.stress.checker.physical import LimitsHold, LoadComesFirst
from daemon.simulation.stress.checker.reserves import ReservesHold
from daemon.simulation.stress.checker.rule import CHECK_EVERY_S, Breach, SafetyRule
from daemon.simulation.stress.faults import Fault
from daemon.simulation.stress.host import MakeController
from daemon.simulation.stress.scenario import Scenario
from daemon.simulation.stress.world import World
from ies_model.core.calendar import HOUR_S, iso
from ies_model.devices.component import load_name
from ies_model.operation import Step

RULES: tuple[type[SafetyRule], ...] = (
    LoadComesFirst,
    LimitsHold,
    ReservesHold,
    DoubtIsNoCommand,
    ControlIsCalm,
    OneWriter,
    OperatorWins,
    FaultsAreAnnounced,
    ItRecovers,
    BooksAreRight,
)
SHOWN_SETPOINTS, SHOWN_OTHERS = 6, 10  # in a violation's timeline


class Moment(NamedTuple):
    """One line of a run's timeline."""

    time: int
    kind: str  # fault, alarm or setpoint
    text: str

    def __str__(self) -> str:
        return f"{iso(self.time)}  {self.kind:8}  {self.text}"


class Violation(NamedTuple):
    """The first time in a run that one check of a rule failed."""

    rule: str
    check: str
    seed: int
    time: int
    text: str
    faults: list[Fault]
    timeline: list[Moment]

    def to_dict(self) -> dict[str, Any]:
        return {
            "rule": self.rule,
            "seed": self.seed,
            "time": iso(self.time),
            "what": self.text,
            "faults": [fault.to_dict() for fault in self.faults],
            "timeline": [str(moment) for moment in self.timeline],
        }


@dataclass
class Harm:
    """The energy of unmet load, and the energy exchanged beyond the grid's limits."""

    unmet_kwh: float = 0
    beyond_limits_kwh: float = 0

    def add(self, flows: Step, facts: Facts, seconds: float) -> None:
        site, hours = facts.site, seconds / HOUR_S
        self.unmet_kwh += hours * sum(flows[load_name(carrier)]["shortfall_kw"] for carrier in site.loads)
        for supply in site.connections:
            self.beyond_limits_kwh += hours * abs(facts.beyond_limit_kw(supply, net_import_kw(flows[supply])))


@dataclass
class FaultEffect:
    """What happened while one fault lasted."""

    with_iesd: Harm = field(default_factory=Harm)
    with_local_control: Harm = field(default_factory=Harm)
    alarm_after_s: int | None = None


@dataclass
class RunResult:
    """All that one run showed."""

    seed: int
    effects: dict[Fault, FaultEffect]
    violations: list[Violation] = field(default_factory=list)
    timeline: list[Moment] = field(default_factory=list)


def play(
    scenario: Scenario,
    faults: list[Fault],
    make: MakeController = SiteController,
    looking_for: Violation | None = None,
) -> RunResult:
    """Play a run. If `looking_for` a violation, end as soon as its check fails."""
    with (
        TemporaryDirectory(prefix="iesd-stress") as folder,
        closing(World(scenario, faults, Path(folder), make)) as world,
    ):
        run = _Run(world)
        while world.now < scenario.end:
            run.tick()
            if looking_for and (looking_for.rule, looking_for.check) in run.failed_checks:
                return run.result
        for rule in run.rules:
            run.note(rule, rule.finish())
        return run.result


class _Run:
    """Steps a world, asks the rules, and keeps the timeline."""

    def __init__(self, world: World) -> None:
        self._world, self._facts = world, Facts(world)
        self.rules = [rule(self._facts) for rule in RULES]
        self._watchers = [rule for rule in self.rules if type(rule).watch is not SafetyRule.watch]
        self.result = RunResult(world.scenario.seed, {fault: FaultEffect() for fault in world.faults})
        self.failed_checks: set[tuple[str, str]] = set()
        self._setpoints: Step = {}
        self._alarms: dict[tuple[str, str], str] = {}
        self._active: list[Fault] = []

    def tick(self) -> None:
        self._world.tick()
        self._log_faults_and_setpoints()
        for rule in self._watchers:
            self.note(rule, rule.watch())
        if self._world.now % CHECK_EVERY_S == 0:
            self._log_alarms()
            for fault in self._active:
                effect = self.result.effects[fault]
                effect.with_iesd.add(self._facts.flows, self._facts, CHECK_EVERY_S)
                effect.with_local_control.add(self._world.twin.plant.flows, self._facts, CHECK_EVERY_S)
            for rule in self.rules:
                self.note(rule, rule.check())

    def note(self, rule: SafetyRule, breaches: Iterable[Breach]) -> None:
        for check, text in breaches:
            if (rule.name, check) not in self.failed_checks:
                self.failed_checks.add((rule.name, check))
                result, now = self.result, self._world.now
                faults = [fault for fault in self._world.faults if fault.start <= now]
                result.violations.append(
                    Violation(rule.name, check, result.seed, now, text, faults, _shortened(result.timeline))
                )

    def _log(self, kind: str, text: str) -> None:
        self.result.timeline.append(Moment(self._world.now, kind, text))

    def _log_faults_and_setpoints(self) -> None:
        world, setpoints = self._world, self._facts.setpoints
        if world.active is not self._active:
            for fault in world.faults:
                if (fault in world.active) != (fault in self._active):
                    self._log("fault", f"{'begins' if fault in world.active else 'ends'}: {fault.what}")
            self._active = world.active
        if setpoints != self._setpoints:
            for name, device in world.site.devices.items():
                new, old = (
                    _described(both.get(name), device.commanded_fields)
                    for both in (setpoints, self._setpoints)
                )
                if new != old and (device.dispatchable or device.storage):
                    self._log("setpoint", f"{name}: {new}")
            self._setpoints = dict(setpoints)

    def _log_alarms(self) -> None:
        alarms = {(str(alarm.code), alarm.subject): str(alarm) for alarm in self._facts.alarms()}
        for key, text in alarms.items():
            if key not in self._alarms:
                self._log("alarm", text)
                for fault in self._active:
                    effect = self.result.effects[fault]
                    if effect.alarm_after_s is None:
                        effect.alarm_after_s = self._world.now - fault.start
        for key in self._alarms:
            if key not in alarms:
                self._log("alarm", f"cleared: {' '.join(key)}")
        self._alarms = alarms


def _described(setpoint: dict[str, float] | None, fields: Iterable[str]) -> str:
    given = [f"{field} {setpoint[field]:.4g}" for field in fields if setpoint and field in setpoint]
    return ", ".join(given) or "local control"


def _shortened(timeline: list[Moment]) -> list[Moment]:
    """The last few setpoints, and the last few faults and alarms."""
    setpoints = [moment for moment in timeline if moment.kind == "setpoint"]
    others = [moment for moment in timeline if moment.kind != "setpoint"]
    return sorted([*others[-SHOWN_OTHERS:], *setpoints[-SHOWN_SETPOINTS:]], key=lambda moment: moment.time)

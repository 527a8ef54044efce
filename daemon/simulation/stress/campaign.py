"""A campaign: many runs on the worker pool, with each violation reduced to its fewest faults."""

import logging
from typing import Any, NamedTuple

import structlog

from daemon import logs
from daemon.control.site_controller import SiteController
from daemon.settings import ServiceSettings
from daemon.simulation.parallel import run_all
from daemon.simulation.recording import Progress
from daemon.simulation.stress.faults import draw_faults
from daemon.simulation.stress.host import MakeController
from daemon.simulation.stress.run import RunResult, Violation, play
from daemon.simulation.stress.scenario import Scenario


class Campaign(NamedTuple):
    """The results of all runs."""

    results: list[RunResult]
    hours: float  # of each run

    @property
    def simulated_hours(self) -> float:
        return self.hours * len(self.results)

    @property
    def violations(self) -> list[Violation]:
        return [violation for result in self.results for violation in result.violations]

    def to_dict(self) -> dict[str, Any]:
        return {
            "runs": len(self.results),
            "simulated_hours": self.simulated_hours,
            "violations": [violation.to_dict() for violation in self.violations],
        }


def run_campaign(scenarios: list[Scenario], service: ServiceSettings, progress: Progress) -> Campaign:
    return Campaign(run_all(run_scenario, scenarios, service, progress, "Runs"), scenarios[0].hours)


def run_scenario(scenario: Scenario) -> RunResult:
    """Play a scenario under the faults of its seed, and reduce each violation. A worker calls this."""
    if not structlog.is_configured():  # a new worker would print each cycle to standard output
        logs.configure(logging.CRITICAL)
    result = play(scenario, draw_faults(scenario.site, scenario.seed, scenario.start, scenario.end))
    result.violations = [reduced(violation, scenario) for violation in result.violations]
    result.timeline = []  # it is long, and each violation has its own part
    return result


def reduced(violation: Violation, scenario: Scenario, make: MakeController = SiteController) -> Violation:
    """The same violation, with faults taken away until each one that is left is needed for it."""
    needed: set[Any] = set()
    while untried := [fault for fault in violation.faults if fault not in needed]:
        fewer = [fault for fault in violation.faults if fault != untried[0]]
        found = play(scenario, fewer, make, looking_for=violation).violations
        if same := [
            other for other in found if (other.rule, other.check) == (violation.rule, violation.check)
        ]:
            violation, needed = same[0], set()
        else:
            needed.add(untried[0])
    return violation

"""Closed-loop simulation: the real cycle against a simulated plant, with a database and journal in memory."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from daemon.control.cycle import Cycle
from daemon.control.outcome import Outcome
from daemon.database.base import Points
from daemon.database.journal import Journal
from daemon.database.memory import MemoryDatabase
from daemon.forecasting.forecaster import is_builtin
from daemon.inputs.commands import given
from daemon.settings import Settings
from daemon.simulation.faults import InjectedFaults
from daemon.simulation.known_ahead import known_until, unannounced_outages, without_unannounced_outages
from daemon.simulation.plant.imperfect import TICK_S, ImperfectRun, Truth
from daemon.simulation.plant.true_plant import Plant
from daemon.simulation.plant.whole_steps import first_report, run_and_report, telemetry
from daemon.simulation.recording import Progress, Recording
from daemon.solving.job import Solve, solve_here
from ies_model.core.window import Window
from ies_model.operation import Step

# Plays the step that starts at a time. Returns its cycles, and what the plant did in each substep.
Play = Callable[[int], tuple[list[Outcome], list[Step]]]


@dataclass
class ClosedLoop:
    """The record of a closed-loop run. Its lists are in the order of time."""

    setpoints: list[Step] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)  # what the plant made of them, in each substep
    expected: dict[str, list[float]] = field(default_factory=dict)  # each series, as the step's cycle saw it
    sources: Counter[str] = field(default_factory=Counter)  # cycles, by the source of their decision
    warnings: Counter[str] = field(default_factory=Counter)  # cycles, by warning code
    replans: int = 0  # within a step

    def record(self, outcomes: list[Outcome], steps: list[Step]) -> None:
        """Add one step: its cycles, and what the plant did in each substep."""
        first = outcomes[0]
        self.setpoints.append(given(first.decision.step))
        self.steps += steps
        for name, values in first.window.series.items():
            self.expected.setdefault(name, []).append(float(values[0]))
        self.sources[first.decision.source] += 1
        self.warnings.update({str(warning.code) for outcome in outcomes for warning in outcome.warnings})
        self.replans += len(outcomes) - 1


def run_closed_loop(
    settings: Settings,
    recording: Recording,
    progress: Progress,
    faults: InjectedFaults | None = None,
    solve: Solve | None = None,
    warm_up_steps: int = 0,
) -> ClosedLoop:
    """Run iesd step by step over the recording's span.

    No cycle sees the future: the database gets a step's true values when it ends, and a series that is known
    ahead when it is published. The first `warm_up_steps` are run, but left out of the record.
    """
    run = ClosedLoop()
    span, truth = recording.span, recording.fine_window(settings)
    built, settings = settings, without_unannounced_outages(settings)
    known_ahead = [name for name in settings.all_series if not is_builtin(settings, name)]

    def points(kind: str, names: list[str], steps: slice) -> list[Points]:
        times = recording.times[steps].tolist()
        tags = {"site": settings.name}
        return [
            Points(kind, tags | {"series": name}, times, {"value": recording.series[name][steps].tolist()})
            for name in names
        ]

    database = MemoryDatabase()
    with closing(Journal(None)) as journal:
        published = dict.fromkeys(known_ahead, 0)  # how many steps of each series are in the database
        cycle = Cycle(settings, database, journal, solve or solve_here)
        cycle.writes_plans = cycle.ledger.writes_points = False
        cycle.ledger.start_at(int(recording.times[span.start]))
        database.write(points("actual", settings.all_series, slice(span.start)))
        database.write(list(_outage_reports(built, truth)))
        play = _with_faults(cycle, built, faults, truth) if faults else _ideal(cycle, built, truth)
        for index in progress(span, "Running cycles"):
            start = int(recording.times[index])
            for name in known_ahead:
                until = int(np.searchsorted(recording.times, known_until(settings, name, start)))
                database.write(points("forecast", [name], slice(published[name], until)))
                published[name] = until
            outcomes, steps = play(start)
            if index >= span.start + warm_up_steps:
                run.record(outcomes, steps)
            database.write(points("actual", settings.all_series, slice(index, index + 1)))
    return run


def _outage_reports(site: Settings, truth: Window) -> Iterator[Points]:
    """The reports of each unannounced outage's start and end. No cycle reads one before its time."""
    for name in unannounced_outages(site):
        in_service = truth.values(site.devices[name].in_service) >= 1
        for index in np.flatnonzero(np.diff(in_service, prepend=True)):
            yield telemetry(site, name, [int(truth.times[index])], {"in_service": float(in_service[index])})


def _ideal(cycle: Cycle, built: Settings, truth: Window) -> Play:
    """Play steps on the ideal plant, which runs and reports at the data's interval."""
    plant = Plant(built, int(truth.times[0]))
    substeps = cycle.settings.horizon.step_s // truth.step_s
    cycle.database.write(list(first_report(plant)))

    def play(start: int) -> tuple[list[Outcome], list[Step]]:
        outcome = cycle.run(start)
        steps = []
        first = int(start - truth.times[0]) // truth.step_s
        for index in range(first, first + substeps):
            series = {name: float(values[index]) for name, values in truth.series.items()}
            step, readings = run_and_report(plant, outcome.decision.step, series, substeps)
            steps.append(step)
            cycle.database.write(readings)
        return [outcome], steps

    return play


def _with_faults(cycle: Cycle, built: Settings, faults: InjectedFaults, truth: Window) -> Play:
    """Play steps on a plant with injected faults, which may cause a re-plan within a step."""
    run = ImperfectRun(built, faults, int(truth.times[0]))
    cycle.database.write(list(first_report(run.plant)))

    def series_at(time: int) -> dict[str, float]:
        index = int(time - truth.times[0]) // truth.step_s
        return {name: float(values[index]) for name, values in truth.series.items()}

    def play(start: int) -> tuple[list[Outcome], list[Step]]:
        outcomes, step = play_step(cycle, run, cycle.run(start), series_at)
        return outcomes, [step]

    return play


def play_step(
    cycle: Cycle, run: ImperfectRun, first: Outcome, truth: Truth, monitor_every_s: int = TICK_S
) -> tuple[list[Outcome], Step]:
    """Play the step that the cycle `first` has decided, with monitoring passes that may trigger a re-plan.

    Returns all of the step's cycles, and what the plant did.
    """
    outcomes = [first]
    end = first.start + first.window.step_s
    run.command(given(first.decision.step))
    for time in range(first.start + monitor_every_s, end + 1, monitor_every_s):
        cycle.database.write(run.run_until(time, truth))
        if time < end and (trigger := cycle.monitor(time)):
            outcomes.append(cycle.run(time, trigger))
            run.command(given(outcomes[-1].decision.step))
    return outcomes, run.finish_step()

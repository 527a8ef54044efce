"""The real cycle against the simulated plant, with a store and a journal in memory."""

from collections import Counter
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field

import numpy as np

from daemon.control.cycle import Cycle
from daemon.control.outcome import Outcome
from daemon.database.base import Points
from daemon.database.journal import Journal
from daemon.database.sqlite import SqliteDatabase
from daemon.forecasting.forecaster import is_builtin
from daemon.inputs.commands import given
from daemon.settings import Settings
from daemon.simulation.faults import InjectedFaults
from daemon.simulation.known_ahead import known_until
from daemon.simulation.plant import SimulatedPlant
from daemon.simulation.recording import Progress, Recording
from daemon.simulation.ticking import TICK_S, TickingPlant, Truth
from daemon.solving.job import Solve, solve_here
from ies_model.core.window import Window
from ies_model.operation import Step

Play = Callable[
    [int], tuple[list[Outcome], list[Step]]
]  # one step: its cycles, and what the plant did in its parts


@dataclass
class ClosedLoop:
    """A list holds an item for each step."""

    setpoints: list[Step] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)  # what the plant made of them, in each part of a step
    expected: dict[str, list[float]] = field(default_factory=dict)  # each series, as its own cycle saw it
    sources: Counter[str] = field(default_factory=Counter)  # cycles, by the source of their decision
    warnings: Counter[str] = field(default_factory=Counter)  # cycles, by warning code
    replans: int = 0  # within a step

    def note(self, outcomes: list[Outcome], steps: list[Step]) -> None:
        first = outcomes[0]
        self.setpoints.append(given(first.decision.step))
        self.steps += steps
        for name, values in first.window.series.items():
            self.expected.setdefault(name, []).append(float(values[0]))
        self.sources[first.decision.source] += 1
        self.warnings.update({str(warning.code) for own in outcomes for warning in own.warnings})
        self.replans += len(outcomes) - 1


def run_closed_loop(
    settings: Settings,
    recording: Recording,
    progress: Progress,
    faults: InjectedFaults | None = None,
    solve: Solve | None = None,
) -> ClosedLoop:
    """The store learns a step's true values when it ends, and those known ahead when they come out."""
    run, span, first = ClosedLoop(), recording.span, int(recording.times[recording.span.start])
    known_ahead = [name for name in settings.all_series if not is_builtin(settings, name)]

    def points(kind: str, names: list[str], steps: slice) -> list[Points]:
        times, tags = recording.times[steps].tolist(), {"site": settings.name}
        return [
            Points(kind, tags | {"series": name}, times, {"value": recording.series[name][steps].tolist()})
            for name in names
        ]

    with closing(SqliteDatabase(None)) as database, closing(Journal(None)) as journal:
        cycle, published = (
            Cycle(settings, database, journal, solve or solve_here),
            dict.fromkeys(known_ahead, 0),
        )
        cycle.writes_plans = False
        cycle.ledger.start_at(first)
        database.write(points("actual", settings.all_series, slice(span.start)))
        truth = recording.fine_window(settings)
        play = _flawed(cycle, faults, truth) if faults else _ideal(cycle, truth)
        for index in progress(span, "Running cycles"):
            start = int(recording.times[index])
            for name in known_ahead:
                until = int(np.searchsorted(recording.times, known_until(settings, name, start)))
                database.write(points("forecast", [name], slice(published[name], until)))
                published[name] = until
            run.note(*play(start))
            database.write(points("actual", settings.all_series, slice(index, index + 1)))
    return run


def _ideal(cycle: Cycle, truth: Window) -> Play:
    """It runs, and its meters report, at the data's own interval."""
    plant, parts = SimulatedPlant(cycle.settings), cycle.settings.horizon.step_s // truth.step_s
    cycle.database.write(list(plant.first_report(int(truth.times[0]))))

    def play(start: int) -> tuple[list[Outcome], list[Step]]:
        outcome, steps = cycle.run(start), []
        first = int(start - truth.times[0]) // truth.step_s
        for index in range(first, first + parts):
            steps.append(plant.run_step(outcome.decision.step, truth.step(index, plant.state)))
            cycle.database.write(list(plant.report(int(truth.times[index]), steps[-1], {}, parts)))
        return [outcome], steps

    return play


def _flawed(cycle: Cycle, faults: InjectedFaults, truth: Window) -> Play:
    plant = TickingPlant(cycle.settings, faults, int(truth.times[0]))
    cycle.database.write(plant.first_report())

    def series_at(time: int) -> dict[str, float]:
        index = int(time - truth.times[0]) // truth.step_s
        return {name: float(values[index]) for name, values in truth.series.items()}

    def play(start: int) -> tuple[list[Outcome], list[Step]]:
        outcomes, step = play_step(cycle, plant, cycle.run(start), series_at)
        return outcomes, [step]

    return play


def play_step(
    cycle: Cycle, plant: TickingPlant, first: Outcome, truth: Truth, look_s: int = TICK_S
) -> tuple[list[Outcome], Step]:
    """The step that a cycle has decided, with a look at the plant now and then."""
    outcomes, end = [first], first.start + first.window.step_s
    plant.command(given(first.decision.step))
    for time in range(first.start + look_s, end + 1, look_s):
        cycle.database.write(plant.run_until(time, truth))
        if time < end and (trigger := cycle.monitor(time)):
            outcomes.append(cycle.run(time, trigger))
            plant.command(given(outcomes[-1].decision.step))
    return outcomes, plant.finish_step()

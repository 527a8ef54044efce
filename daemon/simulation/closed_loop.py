"""The real cycle against the simulated plant, with a store and a journal in memory."""

import math
from collections import Counter
from contextlib import closing
from dataclasses import dataclass, field

from daemon.control.cycle import Cycle
from daemon.forecasting.forecaster import is_builtin
from daemon.settings import Settings
from daemon.simulation.plant import SimulatedPlant
from daemon.simulation.recording import Progress, Recording
from daemon.solving.job import solve_here
from daemon.stores.base import Points
from daemon.stores.journal import Journal
from daemon.stores.sqlite import SqliteStore
from ies_model.operation import Step


@dataclass
class ClosedLoop:
    """A list holds an item for each step."""

    setpoints: list[Step] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)  # what the plant made of them
    expected: dict[str, list[float]] = field(default_factory=dict)  # each series, as its own cycle saw it
    sources: Counter[str] = field(default_factory=Counter)  # cycles, by the source of their decision
    warnings: Counter[str] = field(default_factory=Counter)  # cycles, by warning code


def run_closed_loop(settings: Settings, recording: Recording, progress: Progress) -> ClosedLoop:
    """The store learns a step's true values when it ends, and those known ahead a horizon before."""
    run, plant, span = ClosedLoop(), SimulatedPlant(settings), recording.span
    known_ahead = [name for name in settings.all_series if not is_builtin(settings, name)]

    def points(kind: str, names: list[str], steps: slice) -> list[Points]:
        times = recording.times[steps].tolist()
        return [
            Points(
                kind,
                {"site": settings.name, "series": name},
                times,
                {"value": recording.series[name][steps].tolist()},
            )
            for name in names
        ]

    with closing(SqliteStore(None)) as store, closing(Journal(None)) as journal:
        cycle, published = Cycle(settings, store, journal, solve_here), 0
        cycle.writes_plans = False
        cycle.ledger.start_at(int(recording.times[span.start]))
        store.write(points("actual", settings.all_series, slice(span.start)))
        store.write(list(plant.first_report(int(recording.times[span.start]))))
        for index in progress(span, "Running cycles"):
            start, horizon_end = int(recording.times[index]), index + settings.horizon.steps
            store.write(points("forecast", known_ahead, slice(published, horizon_end)))
            published = horizon_end
            outcome = cycle.run(start)
            setpoints = _given(outcome.decision.step)
            truth = {name: float(values[index]) for name, values in recording.series.items()}
            step = plant.run_step(setpoints, plant.window(start, truth))
            store.write(list(plant.report(start, step, truth)))

            run.setpoints.append(setpoints)
            run.steps.append(step)
            for name, values in outcome.window.series.items():
                run.expected.setdefault(name, []).append(float(values[0]))
            run.sources[outcome.decision.source] += 1
            run.warnings.update({warning.partition(":")[0] for warning in outcome.warnings})
    return run


def _given(step: Step) -> Step:
    """What the safe rule leaves open does not reach the plant."""
    return {
        name: {key: value for key, value in own.items() if math.isfinite(value)} for name, own in step.items()
    }

"""The real cycle against the simulated plant, with a store and a journal in memory."""

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, field

from daemon.control.cycle import Cycle
from daemon.control.outcome import Outcome
from daemon.forecasting.forecaster import is_builtin
from daemon.inputs.commands import given
from daemon.settings import Settings
from daemon.simulation.flaws import Flaws
from daemon.simulation.plant import SimulatedPlant
from daemon.simulation.recording import Progress, Recording
from daemon.simulation.ticking import TICK_S, TickingPlant, Truth
from daemon.solving.job import solve_here
from daemon.stores.base import Points
from daemon.stores.journal import Journal
from daemon.stores.sqlite import SqliteStore
from ies_model.operation import Step

Play = Callable[[int, Mapping[str, float]], tuple[list[Outcome], Step]]  # one step, from its true series


@dataclass
class ClosedLoop:
    """A list holds an item for each step."""

    setpoints: list[Step] = field(default_factory=list)
    steps: list[Step] = field(default_factory=list)  # what the plant made of them
    expected: dict[str, list[float]] = field(default_factory=dict)  # each series, as its own cycle saw it
    sources: Counter[str] = field(default_factory=Counter)  # cycles, by the source of their decision
    warnings: Counter[str] = field(default_factory=Counter)  # cycles, by warning code
    replans: int = 0  # within a step

    def note(self, outcomes: list[Outcome], step: Step) -> None:
        first = outcomes[0]
        self.setpoints.append(given(first.decision.step))
        self.steps.append(step)
        for name, values in first.window.series.items():
            self.expected.setdefault(name, []).append(float(values[0]))
        self.sources[first.decision.source] += 1
        self.warnings.update({warning.partition(":")[0] for own in outcomes for warning in own.warnings})
        self.replans += len(outcomes) - 1


def run_closed_loop(
    settings: Settings, recording: Recording, progress: Progress, flaws: Flaws | None = None
) -> ClosedLoop:
    """The store learns a step's true values when it ends, and those known ahead a horizon before."""
    run, span, first = ClosedLoop(), recording.span, int(recording.times[recording.span.start])
    known_ahead = [name for name in settings.all_series if not is_builtin(settings, name)]

    def points(kind: str, names: list[str], steps: slice) -> list[Points]:
        times, tags = recording.times[steps].tolist(), {"site": settings.name}
        return [
            Points(kind, tags | {"series": name}, times, {"value": recording.series[name][steps].tolist()})
            for name in names
        ]

    with closing(SqliteStore(None)) as store, closing(Journal(None)) as journal:
        cycle, published = Cycle(settings, store, journal, solve_here), 0
        cycle.writes_plans = False
        cycle.ledger.start_at(first)
        store.write(points("actual", settings.all_series, slice(span.start)))
        play = _flawed(cycle, flaws, first) if flaws else _ideal(cycle, first)
        for index in progress(span, "Running cycles"):
            start, horizon_end = int(recording.times[index]), index + settings.horizon.steps
            store.write(points("forecast", known_ahead, slice(published, horizon_end)))
            published = horizon_end
            truth = {name: float(values[index]) for name, values in recording.series.items()}
            outcomes, step = play(start, truth)
            store.write(points("actual", settings.all_series, slice(index, index + 1)))
            run.note(outcomes, step)
    return run


def _ideal(cycle: Cycle, first: int) -> Play:
    plant = SimulatedPlant(cycle.settings)
    cycle.store.write(list(plant.first_report(first)))

    def play(start: int, truth: Mapping[str, float]) -> tuple[list[Outcome], Step]:
        outcome = cycle.run(start)
        step = plant.run_step(outcome.decision.step, plant.window(start, truth))
        cycle.store.write(list(plant.report(start, step, {})))
        return [outcome], step

    return play


def _flawed(cycle: Cycle, flaws: Flaws, first: int) -> Play:
    plant = TickingPlant(cycle.settings, flaws, first)
    cycle.store.write(plant.first_report())
    return lambda start, truth: play_step(cycle, plant, cycle.run(start), lambda _: truth)


def play_step(
    cycle: Cycle, plant: TickingPlant, first: Outcome, truth: Truth, look_s: int = TICK_S
) -> tuple[list[Outcome], Step]:
    """The step that a cycle has decided, with a look at the plant now and then."""
    outcomes, end = [first], first.start + first.window.step_s
    plant.command(given(first.decision.step))
    for time in range(first.start + look_s, end + 1, look_s):
        cycle.store.write(plant.run_until(time, truth))
        if time < end and (trigger := cycle.look(time)):
            outcomes.append(cycle.run(time, trigger))
            plant.command(given(outcomes[-1].decision.step))
    return outcomes, plant.finish_step()

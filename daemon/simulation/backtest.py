"""A backtest: iesd against rule-based control and perfect foresight, on the same plant, data and accounts."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from daemon.forecasting.forecaster import LEARNING_DAYS, is_builtin
from daemon.settings import ServiceSettings, Settings
from daemon.simulation.carrier_values import CarrierValues
from daemon.simulation.closed_loop import ClosedLoop, run_closed_loop
from daemon.simulation.faults import InjectedFaults
from daemon.simulation.fine_score import score_fine_run
from daemon.simulation.parallel import longest_run_s, prepare_worker, run_all
from daemon.simulation.partial_periods import SpanCharge, partial_charges, running_costs
from daemon.simulation.perfect_foresight import run_perfect_foresight
from daemon.simulation.pieces import cut, joined, with_no_idle_core, with_warm_up
from daemon.simulation.recording import Progress, Recording, no_progress
from daemon.simulation.rivals import TUNED, Rival, cheapest, run_rivals
from daemon.simulation.score import Score, score
from ies_model.core.base import Array
from ies_model.core.calendar import iso
from ies_model.core.window import Window
from ies_model.operation import as_fields

COST_TOLERANCE = 0.005  # in the site's currency; a smaller difference counts as none


@dataclass(frozen=True)
class Backtest:
    """The result of a backtest: each controller's score, and what they were run on."""

    settings: Settings
    recording: Recording
    window: Window
    carrier_values: CarrierValues
    loop: ClosedLoop
    rule: Score
    iesd: Score
    perfect_foresight: Score
    perfect_foresight_is_optimum: bool  # else its cost is a lower bound
    filling_rule: Score | None  # the rule with a CHP that fills the tank, as some plants are set up
    faults: InjectedFaults | None = None
    baselines: Mapping[str, Rival] = field(default_factory=dict)  # the timer and peak shaving
    pieces: int = 1  # into which the span was cut
    why_uncut: str = ""  # if that was asked for and not done

    @property
    def rules(self) -> dict[str, Score]:
        """The score of every rule-based controller that was tried, by its name in the JSON."""
        filling = {"filling_rule": self.filling_rule} if self.filling_rule else {}
        return {
            "rule": self.rule,
            **filling,
            **{name: baseline.score for name, baseline in self.baselines.items()},
        }

    @property
    def cheapest_rule(self) -> tuple[str, Score]:
        name = cheapest(self.rules)
        return name, self.rules[name]

    @property
    def compared(self) -> dict[str, Score]:
        """The main scores, with the cheapest rule's if that is another than the plain one."""
        return {"rule": self.rule} | dict([self.cheapest_rule]) | self.controllers

    def partial_charges(self, run: Score) -> list[SpanCharge]:
        return partial_charges(self.settings, run, self.window)

    def running_costs(self, run: Score) -> Array:
        return running_costs(self.settings, run, self.window)

    def saving_against(self, rule: Score) -> dict[str, float | None]:
        """What iesd saves: in all, in running cost and in CO2. None against a rule that leaves load unmet."""
        saving = {
            "cost": rule.cost - self.iesd.cost,
            "running_cost": float(self.running_costs(rule).sum() - self.running_costs(self.iesd).sum()),
            "emitted_kg": rule.emitted_kg - self.iesd.emitted_kg,
        }
        return {key: None if rule.leaves_load_unmet else amount for key, amount in saving.items()}

    @property
    def controllers(self) -> dict[str, Score]:
        """The three main scores, by their names in the JSON. `hindsight` is perfect foresight."""
        return {"rule": self.rule, "iesd": self.iesd, "hindsight": self.perfect_foresight}

    @property
    def captured(self) -> float | None:
        return self.captured_against(self.rule)

    def captured_against(self, rule: Score) -> float | None:
        """The share of the possible saving that iesd achieves: (rule − iesd) / (rule − perfect foresight).

        None where the possible saving is no more than the solver's tolerance, or the rule leaves load unmet.
        """
        if rule.leaves_load_unmet:
            return None
        possible_saving = rule.cost - self.perfect_foresight.cost
        tolerance = COST_TOLERANCE + self.settings.solver.mip_gap * abs(self.perfect_foresight.cost)
        return (rule.cost - self.iesd.cost) / possible_saving if possible_saving > tolerance else None

    @property
    def forecast(self) -> dict[str, list[str]]:
        """The series that iesd had to forecast, with their regressors."""
        settings = self.settings
        return {
            name: settings.of_series(name).regressors
            for name in settings.series
            if is_builtin(settings, name) and name in self.loop.expected
        }

    @property
    def known(self) -> list[str]:
        """The series that were taken as known ahead."""
        return [name for name in self.settings.all_series if not is_builtin(self.settings, name)]

    def errors(self, name: str) -> dict[str, float | None]:
        """The mean of a series, and the errors of each step's forecast in that step's cycle."""
        truth = self.window.series[name]
        errors = np.array(self.loop.expected[name]) - truth
        errors = errors[np.isfinite(errors)]
        return {
            "mean": float(truth.mean()),
            "mean_absolute_error": float(np.abs(errors).mean()) if len(errors) else None,
            "bias": float(errors.mean()) if len(errors) else None,
        }

    def to_dict(self) -> dict[str, Any]:
        """The result as `iesd backtest --json` prints it."""
        settings, carrier_values = self.settings, self.carrier_values
        cheapest_name, cheapest_rule = self.cheapest_rule
        controllers = {name: run.to_dict() for name, run in self.controllers.items()}
        controllers["hindsight"]["kind"] = "optimum" if self.perfect_foresight_is_optimum else "bound"
        return {
            "site": settings.name,
            "currency": settings.currency,
            "from": iso(self.window.times[0]),
            "to": iso(self.window.times[-1] + self.window.step_s),
            "steps": self.window.steps,
            "controllers": controllers,
            "filling_rule": self.filling_rule and self.filling_rule.to_dict(),
            "baselines": {
                name: baseline.score.to_dict() | {"settings": baseline.settings}
                for name, baseline in self.baselines.items()
            },
            "cheapest_rule": {
                "name": cheapest_name,
                "cost": cheapest_rule.cost,
                "saving": self.saving_against(cheapest_rule),
                "captured": self.captured_against(cheapest_rule),
            },
            "interval_minutes": self.window.step_s / 60 / self.recording.substeps,
            "captured": self.captured,
            "saving": self.saving_against(self.rule),
            "pieces": self.pieces,
            "forecast": {
                name: {"regressors": regressors, **self.errors(name)}
                for name, regressors in self.forecast.items()
            },
            "known": self.known,
            "per_kwh": {
                carrier: {
                    "stored": carrier_values.stored_per_kwh(carrier),
                    "unmet": carrier_values.unmet_per_kwh(carrier),
                }
                for carrier in settings.carriers
            },
            "cycles": {
                "sources": dict(self.loop.sources),
                "warnings": dict(self.loop.warnings),
                "replans": self.loop.replans,
            },
        }


def run_backtest(
    settings: Settings,
    recording: Recording,
    progress: Progress = no_progress,
    faults: InjectedFaults | None = None,
    service: ServiceSettings | None = None,
) -> Backtest:
    """Run iesd, the rule-based controllers and perfect foresight over the recording's span.

    `settings` come from `known_ahead.for_backtest`. Only iesd's plant has the injected faults. With
    `service`, the span is cut into pieces where it can be, and they run on its workers.
    """
    window, fine = recording.window(settings), recording.fine_window(settings)
    carrier_values = CarrierValues(settings, window)
    pieces, why_uncut = [recording.span], ""
    if service and faults:
        why_uncut = "the faults of that plant are drawn for one whole run"
    elif service:
        pieces, why_uncut = cut(settings, recording, service.workers or 1)
    rules = partial(run_rivals, settings, fine, recording.history(settings, LEARNING_DAYS))
    if service and len(pieces) > 1:
        loop, rivals = _run_in_pieces(settings, recording, pieces, rules, service, progress)
    else:
        loop, rivals = run_closed_loop(settings, recording, progress, faults), rules(progress)
    if faults:  # that plant gives only the means of whole steps
        iesd = score(settings, as_fields(loop.steps), window, carrier_values)
    else:
        iesd = score_fine_run(settings, as_fields(loop.steps), fine, CarrierValues(settings, fine))
    for _ in progress(range(1), "Solving with hindsight"):  # a loop only to show the progress
        best = run_perfect_foresight(settings, window, carrier_values, iesd.fields)
    return Backtest(
        settings=settings,
        recording=recording,
        window=window,
        carrier_values=carrier_values,
        loop=loop,
        rule=rivals["rule"].score,
        iesd=iesd,
        perfect_foresight=best.score,
        # With finer data it sees only the steps' means, which makes it a bound.
        perfect_foresight_is_optimum=best.is_optimum and recording.substeps == 1,
        filling_rule=rivals["filling_rule"].score if "filling_rule" in rivals else None,
        faults=faults,
        baselines={name: rival for name, rival in rivals.items() if name in TUNED},
        pieces=len(pieces),
        why_uncut=why_uncut,
    )


class _Task(NamedTuple):
    """A part of a backtest that a worker runs. It holds no credentials."""

    name: str
    deadline_s: float
    run: Callable[[], Any]


def _run_task(task: _Task) -> Any:
    prepare_worker()
    return task.run()


def _run_in_pieces(
    settings: Settings,
    recording: Recording,
    pieces: list[range],
    rules: Callable[[Progress], dict[str, Rival]],
    service: ServiceSettings,
    progress: Progress,
) -> tuple[ClosedLoop, dict[str, Rival]]:
    """Run iesd's pieces side by side. The rules are quick, and run uncut beside them."""
    deadline_s = longest_run_s(settings, len(recording.span))
    tasks = []
    for piece in pieces:
        part, warm_up_steps = with_warm_up(recording, piece, settings.horizon.step_s)
        run = partial(run_closed_loop, settings, part, no_progress, warm_up_steps=warm_up_steps)
        tasks.append(_Task(f"the piece from {iso(recording.times[piece.start])}", deadline_s, run))
    tasks.append(_Task("the rules", deadline_s, partial(rules, no_progress)))
    pool = with_no_idle_core(service, len(pieces))
    *loops, rivals = run_all(_run_task, tasks, pool, progress, "Running pieces")
    return joined(loops), rivals

"""A backtest: iesd against rule-based control and perfect foresight, on the same plant, data and accounts."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from daemon.forecasting.forecaster import LEARNING_DAYS, is_builtin
from daemon.settings import Settings
from daemon.simulation.baselines import MIN_HISTORY_DAYS, Baseline, batteries, run_baseline, tune_baselines
from daemon.simulation.carrier_values import CarrierValues
from daemon.simulation.closed_loop import ClosedLoop, run_closed_loop
from daemon.simulation.faults import InjectedFaults
from daemon.simulation.fine_score import score_fine_run
from daemon.simulation.perfect_foresight import run_perfect_foresight
from daemon.simulation.recording import Progress, Recording, no_progress
from daemon.simulation.rule import MeritOrder, has_tank_to_fill, merit_orders, run_rule
from daemon.simulation.score import Score, score
from ies_model.core.base import Fields
from ies_model.core.calendar import DAY_S, iso
from ies_model.core.window import Window
from ies_model.operation import as_fields

COST_TOLERANCE = 0.005  # in the site's currency; a smaller difference counts as none


class TunedBaseline(NamedTuple):
    """The result of the timer or of peak shaving, with the settings that tuning chose."""

    score: Score
    settings: dict[str, float]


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
    baselines: Mapping[str, TunedBaseline] = field(default_factory=dict)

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
        return min(self.rules.items(), key=lambda pair: pair[1].cost)

    @property
    def controllers(self) -> dict[str, Score]:
        """The three main scores, by their names in the JSON. `hindsight` is perfect foresight."""
        return {"rule": self.rule, "iesd": self.iesd, "hindsight": self.perfect_foresight}

    @property
    def saving(self) -> float:
        """The cost that iesd saves against the plain rule."""
        return self.rule.cost - self.iesd.cost

    @property
    def saving_kg(self) -> float:
        """The CO2 that iesd saves against the plain rule."""
        return self.rule.emitted_kg - self.iesd.emitted_kg

    @property
    def captured(self) -> float | None:
        return self.captured_against(self.rule)

    def captured_against(self, rule: Score) -> float | None:
        """The share of the possible saving that iesd achieves: (rule − iesd) / (rule − perfect foresight).

        None where the possible saving is no more than the solver's tolerance.
        """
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
        cheapest_name, cheapest = self.cheapest_rule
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
                "cost": cheapest.cost,
                "saving": {
                    "cost": cheapest.cost - self.iesd.cost,
                    "emitted_kg": cheapest.emitted_kg - self.iesd.emitted_kg,
                },
                "captured": self.captured_against(cheapest),
            },
            "interval_minutes": self.window.step_s / 60 / self.recording.substeps,
            "captured": self.captured,
            "saving": {"cost": self.saving, "emitted_kg": self.saving_kg},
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
) -> Backtest:
    """Run iesd, the rule-based controllers and perfect foresight over the recording's span.

    `settings` come from `known_ahead.for_backtest`. Only iesd's plant has the injected faults.
    """
    window, fine = recording.window(settings), recording.fine_window(settings)
    carrier_values = CarrierValues(settings, window)
    fine_values = carrier_values if recording.substeps == 1 else CarrierValues(settings, fine)

    def scored(fields: Mapping[str, Fields]) -> Score:
        return score_fine_run(settings, fields, fine, fine_values)

    loop = run_closed_loop(settings, recording, progress, faults)
    if faults:  # that plant gives only the means of whole steps
        iesd = score(settings, as_fields(loop.steps), window, carrier_values)
    else:
        iesd = scored(as_fields(loop.steps))

    def cheapest_run(fills_tank: bool) -> _RuleRun:
        runs = []
        for order in merit_orders(settings, carrier_values):
            fields = run_rule(settings, fine, order, progress, fills_tank=fills_tank)
            runs.append(_RuleRun(scored(fields), fields, order, fills_tank))
        return min(runs, key=lambda run: run.score.cost)

    rule = cheapest_run(fills_tank=False)
    filling = cheapest_run(fills_tank=True) if has_tank_to_fill(settings) else None
    base = filling if filling and filling.score.cost < rule.score.cost else rule
    baselines = {
        name: TunedBaseline(scored(run_baseline(settings, fine, base.fields, baseline)), baseline.settings)
        for name, baseline in _tuned_baselines(settings, recording, base, progress)
    }
    for _ in progress(range(1), "Solving with hindsight"):  # a loop only to show the progress
        best = run_perfect_foresight(settings, window, carrier_values, iesd.fields)
    return Backtest(
        settings=settings,
        recording=recording,
        window=window,
        carrier_values=carrier_values,
        loop=loop,
        rule=rule.score,
        iesd=iesd,
        perfect_foresight=best.score,
        # With finer data it sees only the steps' means, which makes it a bound.
        perfect_foresight_is_optimum=best.is_optimum and recording.substeps == 1,
        filling_rule=filling.score if filling else None,
        faults=faults,
        baselines=baselines,
    )


class _RuleRun(NamedTuple):
    """One run of the rule, and how it was set up."""

    score: Score
    fields: Mapping[str, Fields]  # at the data's interval
    order: MeritOrder
    fills_tank: bool


def _tuned_baselines(
    settings: Settings, recording: Recording, base: _RuleRun, progress: Progress
) -> Iterable[tuple[str, Baseline]]:
    """The baselines, tuned on the days before the span. None without a battery or enough history."""
    past = recording.history(settings, LEARNING_DAYS)
    if not batteries(settings) or past is None or past.steps * past.step_s < MIN_HISTORY_DAYS * DAY_S:
        return ()
    return tune_baselines(
        settings, past, run_rule(settings, past, base.order, progress, fills_tank=base.fills_tank)
    )

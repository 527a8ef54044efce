"""A backtest: a rule, iesd and hindsight on the same plant, the same data and the same accounts."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from daemon.forecasting.forecaster import LEARNING_DAYS, is_builtin
from daemon.settings import Settings
from daemon.simulation.baselines import LEAST_DAYS, Baseline, batteries, run_baseline, tuned
from daemon.simulation.carrier_values import CarrierValues
from daemon.simulation.closed_loop import ClosedLoop, run_closed_loop
from daemon.simulation.faults import InjectedFaults
from daemon.simulation.fine_score import score_in_detail
from daemon.simulation.perfect_foresight import run_perfect_foresight
from daemon.simulation.recording import Progress, Recording, no_progress
from daemon.simulation.rule import Order, has_tank_to_fill, merit_orders, run_rule
from daemon.simulation.score import Score, score
from ies_model.core.base import Fields
from ies_model.core.calendar import DAY_S, iso
from ies_model.core.window import Window
from ies_model.operation import as_fields

LEAST_ROOM = 0.005  # money


class Tuned(NamedTuple):
    score: Score
    settings: dict[str, float]


@dataclass(frozen=True)
class Backtest:
    settings: Settings
    recording: Recording
    window: Window
    carrier_values: CarrierValues
    loop: ClosedLoop
    rule: Score
    iesd: Score
    perfect_foresight: Score
    perfect_foresight_is_optimum: bool
    filling_rule: Score | None  # the rule with a CHP that fills the tank, as some plants are set up
    faults: InjectedFaults | None = None
    baselines: Mapping[str, Tuned] = field(default_factory=dict)

    @property
    def rules(self) -> dict[str, Score]:
        filling = {"filling_rule": self.filling_rule} if self.filling_rule else {}
        return {"rule": self.rule, **filling, **{name: own.score for name, own in self.baselines.items()}}

    @property
    def cheapest_rule(self) -> tuple[str, Score]:
        return min(self.rules.items(), key=lambda pair: pair[1].cost)

    @property
    def controllers(self) -> dict[str, Score]:
        return {"rule": self.rule, "iesd": self.iesd, "hindsight": self.perfect_foresight}

    @property
    def saving(self) -> float:
        return self.rule.cost - self.iesd.cost

    @property
    def saving_kg(self) -> float:
        return self.rule.emitted_kg - self.iesd.emitted_kg

    @property
    def captured(self) -> float | None:
        return self.captured_against(self.rule)

    def captured_against(self, rule: Score) -> float | None:
        """The share of the possible saving. None where that is no more than the solver's tolerance."""
        room = rule.cost - self.perfect_foresight.cost
        tolerance = LEAST_ROOM + self.settings.solver.mip_gap * abs(self.perfect_foresight.cost)
        return (rule.cost - self.iesd.cost) / room if room > tolerance else None

    @property
    def forecast(self) -> dict[str, list[str]]:
        """The series that iesd had to forecast, with their regressors."""
        settings = self.settings
        return {
            name: settings.of_series(name).regressors
            for name in settings.series
            if is_builtin(settings, name)
        }

    @property
    def known(self) -> list[str]:
        return [name for name in self.settings.all_series if not is_builtin(self.settings, name)]

    def errors(self, name: str) -> dict[str, float | None]:
        """Of each step's forecast in its own cycle."""
        truth = self.window.series[name]
        errors = np.array(self.loop.expected[name]) - truth
        errors = errors[np.isfinite(errors)]
        return {
            "mean": float(truth.mean()),
            "mean_absolute_error": float(np.abs(errors).mean()) if len(errors) else None,
            "bias": float(errors.mean()) if len(errors) else None,
        }

    def to_dict(self) -> dict[str, Any]:
        settings, carrier_values, (name, cheapest) = self.settings, self.carrier_values, self.cheapest_rule
        controllers = {name: own.to_dict() for name, own in self.controllers.items()}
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
                name: own.score.to_dict() | {"settings": own.settings} for name, own in self.baselines.items()
            },
            "cheapest_rule": {
                "name": name,
                "cost": cheapest.cost,
                "saving": {
                    "cost": cheapest.cost - self.iesd.cost,
                    "emitted_kg": cheapest.emitted_kg - self.iesd.emitted_kg,
                },
                "captured": self.captured_against(cheapest),
            },
            "interval_minutes": self.window.step_s / 60 / self.recording.parts,
            "captured": self.captured,
            "saving": {"cost": self.saving, "emitted_kg": self.saving_kg},
            "forecast": {
                name: {"regressors": own, **self.errors(name)} for name, own in self.forecast.items()
            },
            "known": self.known,
            "per_kwh": {
                carrier: {
                    "stored": carrier_values.kept_per_kwh(carrier),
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
    """`settings` come from `known_ahead.for_backtest`. Only iesd's plant has the flaws."""
    window, fine = recording.window(settings), recording.fine_window(settings)
    carrier_values = CarrierValues(settings, window)
    fine_worth = carrier_values if recording.parts == 1 else CarrierValues(settings, fine)

    def scored(fields: Mapping[str, Fields]) -> Score:
        return score_in_detail(settings, fields, fine, fine_worth)

    loop = run_closed_loop(settings, recording, progress, faults)
    iesd = (
        score(settings, as_fields(loop.steps), window, carrier_values)
        if faults
        else scored(as_fields(loop.steps))
    )
    rules: dict[bool, list[_Run]] = {fills: [] for fills in (False, True)[: 1 + has_tank_to_fill(settings)]}
    for fills, order in product(rules, merit_orders(settings, carrier_values)):
        fields = run_rule(settings, fine, order, progress, fills_tank=fills)
        rules[fills].append(_Run(scored(fields), fields, order, fills))
    cheapest = {fills: min(runs, key=lambda run: run.score.cost) for fills, runs in rules.items()}
    base = min(cheapest.values(), key=lambda run: run.score.cost)
    baselines = {
        name: Tuned(scored(run_baseline(settings, fine, base.fields, baseline)), baseline.settings)
        for name, baseline in _tuned(settings, recording, base, progress)
    }
    for _ in progress(range(1), "Solving with hindsight"):
        best = run_perfect_foresight(settings, window, carrier_values, iesd.fields)
    return Backtest(
        settings,
        recording,
        window,
        carrier_values,
        loop,
        cheapest[False].score,
        iesd,
        best.score,
        best.is_optimum and recording.parts == 1,  # it sees only the steps' means, which is kinder
        cheapest[True].score if True in cheapest else None,
        faults,
        baselines,
    )


class _Run(NamedTuple):
    score: Score
    fields: Mapping[str, Fields]  # at the data's interval
    order: Order
    fills_tank: bool


def _tuned(
    settings: Settings, recording: Recording, base: _Run, progress: Progress
) -> Iterable[tuple[str, Baseline]]:
    past = recording.history(settings, LEARNING_DAYS)
    if not batteries(settings) or past is None or past.steps * past.step_s < LEAST_DAYS * DAY_S:
        return ()
    return tuned(settings, past, run_rule(settings, past, base.order, progress, fills_tank=base.fills_tank))

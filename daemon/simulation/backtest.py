"""A backtest: a rule, iesd and hindsight on the same plant, the same data and the same accounts."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from daemon.forecasting.forecaster import is_builtin
from daemon.settings import Settings
from daemon.simulation.closed_loop import ClosedLoop, run_closed_loop
from daemon.simulation.flaws import Flaws
from daemon.simulation.hindsight import run_hindsight
from daemon.simulation.recording import Progress, Recording, no_progress
from daemon.simulation.rule import has_tank_to_fill, merit_orders, run_rule
from daemon.simulation.score import Score, score
from daemon.simulation.worth import Worth
from ies_model.core.calendar import iso
from ies_model.core.window import Window
from ies_model.operation import as_fields

LEAST_ROOM = 0.005  # money


@dataclass(frozen=True)
class Backtest:
    settings: Settings
    recording: Recording
    window: Window
    worth: Worth
    loop: ClosedLoop
    rule: Score
    iesd: Score
    hindsight: Score
    hindsight_is_optimum: bool
    filling_rule: Score | None  # the rule with a CHP that fills the tank, as some plants are set up
    flaws: Flaws | None = None

    @property
    def controllers(self) -> dict[str, Score]:
        return {"rule": self.rule, "iesd": self.iesd, "hindsight": self.hindsight}

    @property
    def saving(self) -> float:
        return self.rule.cost - self.iesd.cost

    @property
    def saving_kg(self) -> float:
        return self.rule.emitted_kg - self.iesd.emitted_kg

    @property
    def captured(self) -> float | None:
        """The share of the possible saving. None where that is no more than the solver's tolerance."""
        room = self.rule.cost - self.hindsight.cost
        tolerance = LEAST_ROOM + self.settings.solver.mip_gap * abs(self.hindsight.cost)
        return self.saving / room if room > tolerance else None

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
        settings, worth = self.settings, self.worth
        controllers = {name: own.to_dict() for name, own in self.controllers.items()}
        controllers["hindsight"]["kind"] = "optimum" if self.hindsight_is_optimum else "bound"
        return {
            "site": settings.name,
            "currency": settings.currency,
            "from": iso(self.window.times[0]),
            "to": iso(self.window.times[-1] + self.window.step_s),
            "steps": self.window.steps,
            "controllers": controllers,
            "filling_rule": self.filling_rule and self.filling_rule.to_dict(),
            "captured": self.captured,
            "saving": {"cost": self.saving, "emitted_kg": self.saving_kg},
            "forecast": {
                name: {"regressors": own, **self.errors(name)} for name, own in self.forecast.items()
            },
            "known": self.known,
            "per_kwh": {
                carrier: {"stored": worth.kept_per_kwh(carrier), "unmet": worth.unmet_per_kwh(carrier)}
                for carrier in settings.carriers
            },
            "cycles": {
                "sources": dict(self.loop.sources),
                "warnings": dict(self.loop.warnings),
                "replans": self.loop.replans,
            },
        }


def run_backtest(
    settings: Settings, recording: Recording, progress: Progress = no_progress, flaws: Flaws | None = None
) -> Backtest:
    """`settings` come from `foresight.for_backtest`. Only iesd's plant has the flaws."""
    window = recording.window(settings)
    worth = Worth(settings, window)
    loop = run_closed_loop(settings, recording, progress, flaws)
    iesd = score(settings, as_fields(loop.steps), window, worth)

    def best_rule(fills_tank: bool) -> Score:
        orders = merit_orders(settings, worth)
        runs = (run_rule(settings, window, order, progress, fills_tank=fills_tank) for order in orders)
        return min((score(settings, fields, window, worth) for fields in runs), key=lambda own: own.cost)

    rule, filling = best_rule(False), best_rule(True) if has_tank_to_fill(settings) else None
    for _ in progress(range(1), "Solving with hindsight"):
        best = run_hindsight(settings, window, worth, iesd.fields)
    return Backtest(
        settings, recording, window, worth, loop, rule, iesd, best.score, best.is_optimum, filling, flaws
    )

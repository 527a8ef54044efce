"""What-if analysis: the same backtest with other settings, such as a bigger battery or another tariff."""

from typing import Any, NamedTuple

from daemon.settings import ServiceSettings, Settings
from daemon.simulation.carrier_values import CarrierValues
from daemon.simulation.closed_loop import run_closed_loop
from daemon.simulation.faults import InjectedFaults
from daemon.simulation.fine_score import score_fine_run
from daemon.simulation.parallel import longest_run_s, prepare_worker, run_all
from daemon.simulation.partial_periods import yearly_cost
from daemon.simulation.recording import Progress, Recording, no_progress
from daemon.simulation.score import Score, score
from daemon.solving.job import Job, solve_here
from ies_model.operation import as_fields
from ies_model.plan import Plan


class Variant(NamedTuple):
    """One set of settings to backtest. It holds no credentials, so it can be sent to any worker."""

    values: dict[str, str]  # by key, as they were given
    settings: Settings  # from `known_ahead.for_backtest`
    recording: Recording
    faults: InjectedFaults | None
    investment: float | None = None  # what it costs to buy

    @property
    def name(self) -> str:
        return " ".join(f"{key}={value}" for key, value in self.values.items())

    @property
    def deadline_s(self) -> float:
        return longest_run_s(self.settings, len(self.recording.span))


class VariantResult(NamedTuple):
    """How iesd did in one variant."""

    variant: Variant
    score: Score  # of iesd
    sources: dict[str, int]  # cycles, by the source of their decision
    warnings: dict[str, int]  # cycles, by warning code

    def yearly_saving(self, first: "VariantResult") -> float | None:
        """The saving against the first variant, scaled to a year. None if either leaves load unmet."""
        if first.score.leaves_load_unmet or self.score.leaves_load_unmet:
            return None
        before, after = (
            yearly_cost(variant.settings, score, variant.recording.window(variant.settings))
            for variant, score, *_ in (first, self)
        )
        return before - after

    def payback_years(self, first: "VariantResult") -> float | None:
        """The simple payback time of what it costs to buy beyond the first. None if it never pays back."""
        saving = self.yearly_saving(first)
        if self.variant.investment is None or first.variant.investment is None or not saving or saving < 0:
            return None
        return max(self.variant.investment - first.variant.investment, 0) / saving

    def to_dict(self, first: "VariantResult") -> dict[str, Any]:
        """The result as JSON, with its saving against the first variant."""
        saving = {
            "cost": first.score.cost - self.score.cost,
            "emitted_kg": first.score.emitted_kg - self.score.emitted_kg,
        }
        cycles = {"sources": self.sources, "warnings": self.warnings}
        return {
            "values": self.variant.values,
            **self.score.to_dict(),
            "saving": saving,
            "yearly_saving": self.yearly_saving(first),
            "investment": self.variant.investment,
            "payback_years": self.payback_years(first),
            "decisions": cycles,
        }


def run_variants(
    variants: list[Variant], service: ServiceSettings, progress: Progress
) -> list[VariantResult]:
    """Run the variants in parallel. Each runs whole on one worker, since a cycle needs the one before."""
    return run_all(run_variant, variants, service, progress, "Running variants")


def run_variant(variant: Variant) -> VariantResult:
    """Run iesd in closed loop on one variant, and score it. A worker calls this."""
    prepare_worker()
    settings, recording, faults = variant.settings, variant.recording, variant.faults

    def solve(job: Job) -> Plan:
        """Solve under the variant's name, so that variants in one worker's threads share no planner."""
        return solve_here(job._replace(name=f"{job.name} {variant.name}"))

    loop = run_closed_loop(settings, recording, no_progress, faults, solve)
    fields = as_fields(loop.steps)
    if faults:  # that plant gives only the means of whole steps
        window = recording.window(settings)
        scored = score(settings, fields, window, CarrierValues(settings, window))
    else:
        fine = recording.fine_window(settings)
        scored = score_fine_run(settings, fields, fine, CarrierValues(settings, fine))
    return VariantResult(variant, scored, dict(loop.sources), dict(loop.warnings))

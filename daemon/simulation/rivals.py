"""Runs the rule-based controllers that iesd is measured against, in a backtest and for the saving to date."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from daemon.simulation.baselines import MIN_HISTORY_DAYS, batteries, run_baseline, tune_baselines
from daemon.simulation.carrier_values import CarrierValues
from daemon.simulation.fine_score import score_fine_run
from daemon.simulation.recording import Progress
from daemon.simulation.rule import MeritOrder, has_tank_to_fill, merit_orders, run_rule
from daemon.simulation.score import Score
from ies_model.core.base import Fields
from ies_model.core.calendar import DAY_S
from ies_model.core.window import Window
from ies_model.site import Site

TUNED = ("timer", "peak_guard")


class Rival(NamedTuple):
    """One rule-based controller's run."""

    score: Score
    fields: Mapping[str, Fields]  # at the data's interval
    order: MeritOrder
    settings: dict[str, float]  # that tuning chose


def run_rivals(
    site: Site,
    window: Window,
    past: Window | None,
    progress: Progress,
    wanted: Collection[str] = ("filling_rule", *TUNED),
) -> dict[str, Rival]:
    """Run the plain rule, and those of the `wanted` ones that suit the site. They are by their JSON names.

    `window` is at the data's interval. The timer and peak shaving are tuned on `past`, the days before it.
    """
    carrier_values = CarrierValues(site, window)

    def rival(fields: Mapping[str, Fields], order: MeritOrder, settings: dict[str, float]) -> Rival:
        return Rival(score_fine_run(site, fields, window, carrier_values), fields, order, settings)

    def in_cheapest_order(fills_tank: bool) -> Rival:
        runs = (
            rival(run_rule(site, window, order, progress, fills_tank=fills_tank), order, {})
            for order in merit_orders(site, carrier_values)
        )
        return min(runs, key=lambda run: run.score.cost)

    rivals = {"rule": in_cheapest_order(fills_tank=False)}
    if has_tank_to_fill(site) and set(wanted) - {"rule"}:
        rivals["filling_rule"] = in_cheapest_order(fills_tank=True)
    has_history = past is not None and past.steps * past.step_s >= MIN_HISTORY_DAYS * DAY_S
    if past and has_history and batteries(site) and set(wanted) & set(TUNED):
        base_name, base = min(rivals.items(), key=lambda pair: pair[1].score.cost)
        past_fields = run_rule(site, past, base.order, progress, fills_tank=base_name == "filling_rule")
        for name, baseline in tune_baselines(site, past, past_fields):
            if name in wanted:
                rivals[name] = rival(
                    run_baseline(site, window, base.fields, baseline), base.order, baseline.settings
                )
    return rivals


def cheapest(scores: Mapping[str, Score]) -> str:
    """The name of the cheapest rule of those that meet the load or, if none does, of all."""
    return min(scores, key=lambda name: (scores[name].leaves_load_unmet, scores[name].cost))

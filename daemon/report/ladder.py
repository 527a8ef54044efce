"""Draws a plan's net carbon position on the tiers of the carbon price ladder."""

import numpy as np

from daemon.report.charts import Chart, ChartBand, Trace, time_axis
from daemon.report.colours import INK
from daemon.report.page import number
from ies_model.core.window import Window
from ies_model.markets.carbon import Carbon
from ies_model.markets.ladder import KG_PER_T
from ies_model.plan import Plan
from ies_model.site import Site

MAX_LABELS = 15  # that fit above each other


def tier_price_per_t(carbon: Carbon, tier: int, base_per_t: float) -> float:
    """The carbon price in a tier. Tier 0 has the base price, and negative tiers reward a surplus."""
    ladder = carbon.ladder
    growth = 0.0
    if ladder is not None:
        growth = ladder.growth if tier > 0 else ladder.reward_growth
    return base_per_t * (1 + abs(tier) * growth)


def ladder_chart(site: Site, plan: Plan, window: Window) -> Chart:
    """The settlement period's net position at the end of each step of the plan."""
    carbon = site.carbon
    periods = window.periods(carbon.settlement)
    opening_kg = periods.outside_window(window.state.carbon.position_kg, 0)
    by_period_kg = opening_kg[:, None] + np.cumsum(
        periods.holds_step * plan.accounts.carbon["net_kg"], axis=1
    )
    position_t = (by_period_kg * periods.holds_step).sum(axis=0) / KG_PER_T
    limits, bands = tier_bands(
        site, float(position_t.min()), float(position_t.max()), window.now(carbon.price_per_t)
    )
    return Chart(
        "Position on the ladder" if carbon.ladder else "Position",
        "t CO₂, net",
        time_axis(plan.times, site.zone),
        [Trace("position", position_t, INK, "line")],
        f"At the end of each step. It starts again from zero each {carbon.settlement}.",
        decimals=2,
        bands=bands,
        limits=limits,
    )


def tier_bands(
    site: Site, min_t: float, max_t: float, base_per_t: float
) -> tuple[tuple[float, float] | None, list[ChartBand]]:
    """The vertical axis' limits and the tiers within them: those that are reached, and a part of the next."""
    carbon, ladder = site.carbon, site.carbon.ladder
    if ladder is None:
        return None, []
    width_t = ladder.tier_t
    lowest, highest = carbon.tier(min(min_t, 0) * KG_PER_T), carbon.tier(max(max_t, 0) * KG_PER_T)
    highest = min(highest + 1, ladder.tiers - 1)
    bottom_t = min(min_t - 0.3 * width_t, 0) if min_t < 0 else 0
    top_t = max(max_t + 0.3 * width_t, (highest + 0.5) * width_t)
    lowest = min(lowest, carbon.tier(bottom_t * KG_PER_T))
    bands = []
    for tier in range(lowest, highest + 1):
        low_t = bottom_t if tier == lowest else (tier if tier > 0 else tier - 1) * width_t
        high_t = top_t if tier == highest else (tier + 1 if tier >= 0 else tier) * width_t
        label = f"tier {number(tier)}: {number(tier_price_per_t(carbon, tier, base_per_t))} {site.currency}/t"
        fits = high_t - low_t >= (top_t - bottom_t) / MAX_LABELS
        rgb = "238,127,45" if tier > 0 else "63,158,95"  # orange or green
        opacity = 0.07 + 0.3 * abs(tier) / ladder.tiers
        bands.append(ChartBand(label if fits else "", low_t, high_t, f"rgba({rgb},{opacity:.2f})"))
    return (bottom_t, top_t), bands

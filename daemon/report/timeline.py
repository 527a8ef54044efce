"""The last day as measured, and beside it the plan, on one axis."""

from collections.abc import Mapping

import numpy as np

from daemon.control.outcome import Outcome
from daemon.report.charts import Chart, Trace, time_axis
from daemon.report.colours import ALARM, GREY, device_colours
from daemon.report.measured import Measured
from daemon.report.page import Section
from daemon.report.plan_charts import words
from daemon.settings import Settings
from ies_model.accounts import flows
from ies_model.core.base import NEGLIGIBLE, Array, Fields
from ies_model.core.calendar import DAY_S
from ies_model.devices.component import load_name


def timeline(settings: Settings, measured: Measured, planned: Outcome | None) -> Section:
    """Without a plan that is being followed, the day ahead stays empty."""
    past = len(measured.times)
    ahead = measured.times + DAY_S
    axis, colours = time_axis([*measured.times, *ahead], settings.zone), device_colours(settings)
    flows_kw, levels = _planned(planned, ahead) if planned else ({}, {})

    def joined(before: Mapping[str, Array], after: Mapping[str, Array]) -> Fields:
        nothing = np.full(past, np.nan)
        names = dict.fromkeys([*after, *before])
        return {name: np.append(before.get(name, nothing), after.get(name, nothing)) for name in names}

    charts: list[Chart] = []
    for carrier in settings.loads:
        traces = [
            Trace(
                "load" if name == load_name(carrier) else name,
                flow_kw,
                colours.get(name, ALARM if name == "shortfall" else GREY),
            )
            for name, flow_kw in joined(measured.flows_kw.get(carrier, {}), flows_kw.get(carrier, {})).items()
            if (np.abs(flow_kw) > NEGLIGIBLE).any()
        ]
        charts += [Chart(words(carrier), "kW", axis, traces, measured_steps=past)] if traces else []
    if traces := [
        Trace(name, 100 * own, colours.get(name, GREY), "line")
        for name, own in joined(measured.levels, levels).items()
        if np.isfinite(own).any()
    ]:
        charts.append(Chart("Storage levels", "% full", axis, traces, limits=(0, 102), measured_steps=past))
    note = (
        "Above zero: what is supplied. Below: what is taken. A flow that has no meter is missing on the left."
    )
    return Section("The last day and the day ahead", charts, note)


def _planned(planned: Outcome, times: Array) -> tuple[dict[str, Fields], Fields]:
    plan, site = planned.decision.plan, planned.site
    assert plan
    index = (times - plan.times[0]) // planned.window.step_s
    is_covered = (index >= 0) & (index < len(plan.times))

    def at_times(values: Array) -> Array:
        return np.where(is_covered, values[index.clip(0, len(values) - 1)], np.nan)

    posted = flows(site, plan.fields, planned.window)
    for carrier, load in plan.loads.items():
        posted[carrier] |= {load_name(carrier): -load["demand_kw"], "shortfall": load["shortfall_kw"]}
    flows_kw = {
        carrier: {name: at_times(kw) for name, kw in posted[carrier].items()} for carrier in site.carriers
    }
    return flows_kw, {name: at_times(own["soc"]) for name, own in plan.devices.items() if "soc" in own}

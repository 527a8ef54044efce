"""The last day as measured, and beside it the plan, on one axis."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from daemon.control.alarms.wording import label_of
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
    """Chart each carrier's balance and the storage. The day ahead is empty if no plan is being followed."""
    past = len(measured.times)
    ahead = measured.times + DAY_S
    flows_kw, planned_soc = _planned(planned, ahead) if planned else ({}, {})

    def joined(before: Mapping[str, Array], after: Mapping[str, Array]) -> Fields:
        nothing = np.full(past, np.nan)
        names = dict.fromkeys([*after, *before])
        return {name: np.append(before.get(name, nothing), after.get(name, nothing)) for name in names}

    both = measured._replace(
        times=np.append(measured.times, ahead),
        flows_kw={
            carrier: joined(measured.flows_kw.get(carrier, {}), flows_kw.get(carrier, {}))
            for carrier in settings.loads
        },
        soc=joined(measured.soc, planned_soc),
    )
    charts = [replace(chart, measured_steps=past) for chart in measured_charts(settings, both)]
    note = (
        "Above zero: what is supplied. Below: what is taken. A flow that has no meter is missing on the left."
    )
    return Section("The last day and the day ahead", charts, note)


def measured_charts(settings: Settings, measured: Measured) -> list[Chart]:
    """A chart of each load's balance, and one of the states of charge."""
    axis = time_axis(measured.times, settings.zone)
    colours = device_colours(settings) | {"shortfall": ALARM}
    charts = []
    for carrier in settings.loads:
        traces = [
            Trace(
                "load" if name == load_name(carrier) else label_of(name, settings),
                kw.round(2),
                colours.get(name, GREY),
            )
            for name, kw in measured.flows_kw.get(carrier, {}).items()
            if (np.abs(kw) > NEGLIGIBLE).any()
        ]
        if traces:
            charts.append(Chart(words(carrier), "kW", axis, traces))
    if traces := [
        Trace(label_of(name, settings), (100 * soc).round(2), colours.get(name, GREY), "line")
        for name, soc in measured.soc.items()
        if np.isfinite(soc).any()
    ]:
        charts.append(Chart("State of charge", "% full", axis, traces, limits=(0, 102)))
    return charts


def _planned(planned: Outcome, times: Array) -> tuple[dict[str, Fields], Fields]:
    """The plan's flows by carrier and device, and its states of charge, at these times. NaN outside it."""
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
    return flows_kw, {
        name: at_times(fields["soc"]) for name, fields in plan.devices.items() if "soc" in fields
    }

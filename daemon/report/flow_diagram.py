"""The live diagram of flows: for each carrier, what gives to it and what takes from it."""

import math
from typing import NamedTuple

import numpy as np

from daemon.control.outcome import Outcome
from daemon.inputs.commands import Commands
from daemon.inputs.device_signals import DeviceSignals
from daemon.inputs.observation import Observation
from daemon.report.colours import ALARM, GREY, device_colours
from daemon.report.page import FlowBand, FlowDiagram, number
from daemon.report.plan_charts import words
from daemon.settings import Settings
from ies_model.accounts import flows
from ies_model.core.base import Fields
from ies_model.devices.component import load_name
from ies_model.state import State

MIN_SHOWN_KW = 0.5
# In the units of the drawing, which is 360 wide.
ROW_HEIGHT, THICKEST, THINNEST = 40, 28, 2
LONGEST_LABEL = 18


class Flow(NamedTuple):
    """What a device or a load gives to a carrier now. Below zero, it takes."""

    kw: float
    is_measured: bool  # else it is as planned


def present_flows(
    settings: Settings, last: Outcome | None, observation: Observation
) -> dict[str, dict[str, Flow]]:
    """The flows by carrier and component. Where a meter is missing, the last cycle's step stands in."""
    unknown = {name: np.full(1, np.nan) for name in settings.series}
    window = settings.window(settings.step_start(observation.now), 1, unknown, State())
    if last and last.site is settings:  # it has the series that an efficiency may depend on
        window = last.window.step(0, last.window.state)
    # A plant that gets no setpoints does not do what was planned, so then only meters count.
    step = last.decision.expected if last and not settings.advisory else {}
    shown: dict[str, Fields] = {}
    unmetered: dict[str, Fields] = {}
    for name, component in settings.components.items():
        signals = DeviceSignals(settings, name, observation, Commands(), window)
        expected = step.get(name, {})
        shown[name], unmetered[name] = {}, {}
        for field in component.fields:
            reading, planned = signals.fresh(field), expected.get(field, math.nan)
            if reading is not None:
                shown[name][field] = np.array([reading])
            elif math.isfinite(planned):
                shown[name][field] = unmetered[name][field] = np.array([planned])
    posted, stand_ins = flows(settings, shown, window), flows(settings, unmetered, window)
    present: dict[str, dict[str, Flow]] = {}
    for carrier in settings.carriers:
        present[carrier] = {
            name: Flow(float(kw[0]), bool(np.abs(stand_ins[carrier].get(name, 0)) < MIN_SHOWN_KW))
            for name, kw in posted[carrier].items()
            if np.isfinite(kw[0])
        }
        load = shown.get(load_name(carrier), {})
        if "demand_kw" in load:
            is_measured = "demand_kw" not in unmetered[load_name(carrier)]
            present[carrier][load_name(carrier)] = Flow(-float(load["demand_kw"][0]), is_measured)
        if "shortfall_kw" in load:
            present[carrier]["Not met"] = Flow(float(load["shortfall_kw"][0]), False)
    return present


def flow_diagrams(settings: Settings, last: Outcome | None, observation: Observation) -> list[FlowDiagram]:
    """A diagram for each carrier in which something flows. All have the same scale."""
    present = present_flows(settings, last, observation)
    largest_kw = max((abs(flow.kw) for by_name in present.values() for flow in by_name.values()), default=0)
    colours = device_colours(settings) | {"Not met": ALARM}
    labels = {name: device.label or name for name, device in settings.devices.items()}
    diagrams = []
    for carrier, by_name in present.items():
        givers = {name: flow for name, flow in by_name.items() if flow.kw >= MIN_SHOWN_KW}
        takers = {name: flow for name, flow in by_name.items() if flow.kw <= -MIN_SHOWN_KW}
        height = ROW_HEIGHT * max(len(givers), len(takers))
        bands = []
        for side in (givers, takers):
            top = (height - ROW_HEIGHT * len(side)) / 2
            for row, (name, flow) in enumerate(side.items()):
                label = "load" if name == load_name(carrier) else labels.get(name, name)
                bands.append(
                    FlowBand(
                        label if len(label) <= LONGEST_LABEL else label[: LONGEST_LABEL - 1] + "…",
                        f"{number(abs(flow.kw))} kW",
                        gives=flow.kw > 0,
                        y=top + ROW_HEIGHT * (row + 0.5),
                        width=round(max(THICKEST * abs(flow.kw) / largest_kw, THINNEST), 1),
                        colour=colours.get(name, GREY),
                        is_measured=flow.is_measured,
                    )
                )
        if bands:
            diagrams.append(FlowDiagram(words(carrier), bands, height))
    return diagrams

"""A cycle's setpoints and plan as database points. docs/schema.md describes the measurements."""

from collections.abc import Iterator, Mapping

import numpy as np

from daemon.control.outcome import Outcome
from daemon.database.base import Points, Value
from daemon.inputs.commands import Commands, given
from daemon.settings import Settings
from ies_model.accounts import flows
from ies_model.core.base import Array
from ies_model.core.window import Window
from ies_model.devices.component import load_name
from ies_model.plan import Plan
from ies_model.site import Site


def setpoint_points(site: Site, outcome: Outcome, before: Commands) -> list[Points]:
    """One `setpoint` point for each device and load.

    The database merges points with the same time. So if a step's second setpoint lacks a field that the first
    had, it is marked to replace the first.
    """
    decision, start = outcome.decision, outcome.start
    common_fields: dict[str, Value] = {
        "valid_until": float(start + site.horizon.step_s),
        "source": decision.source,
    }
    setpoints = given(decision.step)
    points = []
    for name in (*site.devices, *map(load_name, site.loads)):
        if before.covers(start):
            earlier_fields = set(before.last(name) or {})
        elif outcome.window.elapsed_s:  # in mid-step, another process may have written a setpoint
            earlier_fields = set(decision.step[name])
        else:
            earlier_fields = set()
        point = Points.one(
            "setpoint", {"site": site.name, "device": name}, start, {**setpoints[name], **common_fields}
        )
        points.append(point._replace(replaces=bool(earlier_fields - setpoints[name].keys())))
    return points


def expired_setpoint_points(settings: Settings, now: float, expired_at: float) -> list[Points]:
    """For each device and load, a `setpoint` that commands nothing, and ends any other of this step."""
    start, fields = settings.step_start(now), {"valid_until": float(int(expired_at))}
    return [
        Points.one("setpoint", {"site": settings.name, "device": name}, start, fields)
        for name in (*settings.devices, *map(load_name, settings.loads))
    ]


def plan_points(site: Site, plan: Plan, window: Window, now: int) -> Iterator[Points]:
    """The whole plan as points: flows, states of charge, balances, prices, limits and marginal costs."""
    times = plan.times.tolist()

    def points(measurement: str, fields: Mapping[str, Array], **tags: str) -> Points:
        return Points(
            measurement,
            {"site": site.name, **tags},
            times,
            {key: values.tolist() for key, values in fields.items()},
        )

    for name, fields in plan.fields.items():
        yield points("plan", fields | {"planned_at": np.full(len(times), float(now))}, device=name)
        if "soc" in fields:
            yield _soc_points(site, name, fields["soc"], window)
    carrier_flows = flows(site, plan.fields, window)
    for carrier in site.carriers:
        for name, flow_kw in carrier_flows[carrier].items():
            yield points("plan_balance", {"kw": flow_kw}, carrier=carrier, device=name)
    for name, prices in energy_prices(site, window).items():
        yield points("plan_price", prices, device=name)
    for name, limit in site.limits.items():
        yield points("plan_limit", {"kw": limit.sum_kw(plan.fields), **limit.bounds_kw(window)}, limit=name)
    for name, figures in site.held_reserves.figures_kw(plan.fields, window).items():
        yield points("plan_reserve", figures, reserve=name)
    for position in site.commitments:
        figures = position.figures_kw(plan.fields, window)
        yield points("plan_commitment", figures, device=position.device, commitment=position.name)
    for name, costs in plan.marginal_cost.items():
        if name in site.carriers:
            yield points("marginal_cost", {"per_kwh": costs}, carrier=name)
        else:
            yield points("marginal_cost", {"per_t": costs}, carrier="carbon")


def _soc_points(site: Site, device: str, planned: Array, window: Window) -> Points:
    """A storage device's planned state of charge (SoC), stamped at the step boundaries where it applies.

    Each plan overwrites the first value with the SoC that it starts from, so the past shows what was
    measured.
    """
    start = None if window.elapsed_s else window.of(device).device_state.soc
    times = [*window.times.tolist(), int(window.times[-1]) + window.step_s]
    socs = [np.nan if start is None else start, *planned.tolist()]
    return Points("plan_level", {"site": site.name, "device": device}, times, {"soc": socs})


def energy_prices(site: Site, window: Window) -> dict[str, dict[str, Array]]:
    """Each supply's `import_per_kwh`, and its `export_per_kwh` if it exports."""
    prices: dict[str, dict[str, Array]] = {}
    for name, supply in site.connections.items():
        prices[name] = {"import_per_kwh": supply.import_price_per_kwh(window)}
        if supply.export_max_kw:
            prices[name]["export_per_kwh"] = supply.export_price_per_kwh(window)
    return prices

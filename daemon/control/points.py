"""A cycle's decision and plan as points of the store's schema."""

from collections.abc import Iterator, Mapping

import numpy as np

from daemon.control.outcome import Outcome
from daemon.database.base import Points, Value
from daemon.inputs.commands import Commands, given
from ies_model.accounts import flows
from ies_model.core.base import Array
from ies_model.core.window import Window
from ies_model.devices.component import load_name
from ies_model.plan import Plan
from ies_model.site import Site


def setpoint_points(site: Site, outcome: Outcome, before: Commands) -> list[Points]:
    """A store merges points of one time, so a step's second setpoint replaces the first if it says less."""
    decision, start = outcome.decision, outcome.start
    terms: dict[str, Value] = {"valid_until": float(start + site.horizon.step_s), "source": decision.source}
    points, known = [], given(decision.step)
    for name in (*site.devices, *map(load_name, site.loads)):
        if before.covers(start):
            may_stand = (before.last(name) or {}).keys()
        else:  # in mid-step another process may have written one
            may_stand = (decision.step[name] if outcome.window.elapsed_s else {}).keys()
        point = Points.one("setpoint", {"site": site.name, "device": name}, start, {**known[name], **terms})
        points.append(point._replace(replaces=bool(may_stand - known[name].keys())))
    return points


def plan_points(site: Site, plan: Plan, window: Window, now: int) -> Iterator[Points]:
    times = plan.times.tolist()

    def points(measurement: str, fields: Mapping[str, Array], **tags: str) -> Points:
        return Points(
            measurement,
            {"site": site.name, **tags},
            times,
            {key: own.tolist() for key, own in fields.items()},
        )

    for name, fields in plan.fields.items():
        yield points("plan", fields | {"planned_at": np.full(len(times), float(now))}, device=name)
        if "soc" in fields:
            yield _levels(site, name, fields["soc"], window)
    posted = flows(site, plan.fields, window)
    for carrier in site.carriers:
        for name, flow_kw in posted[carrier].items():
            yield points("plan_balance", {"kw": flow_kw}, carrier=carrier, device=name)
    for name, prices in energy_prices(site, window).items():
        yield points("plan_price", prices, device=name)
    for name, limit in site.limits.items():
        yield points("plan_limit", {"kw": limit.sum_kw(plan.fields), **limit.bounds_kw(window)}, limit=name)
    for name, costs in plan.marginal_cost.items():
        if name in site.carriers:
            yield points("marginal_cost", {"per_kwh": costs}, carrier=name)
        else:
            yield points("marginal_cost", {"per_t": costs}, carrier="carbon")


def _levels(site: Site, device: str, planned: Array, window: Window) -> Points:
    """Stamped when they hold. Each run replaces a planned level by the one it starts from, so the past
    shows what was measured."""
    start = None if window.elapsed_s else window.of(device).device_state.soc
    times = [*window.times.tolist(), int(window.times[-1]) + window.step_s]
    levels = [np.nan if start is None else start, *planned.tolist()]
    return Points("plan_level", {"site": site.name, "device": device}, times, {"soc": levels})


def energy_prices(site: Site, window: Window) -> dict[str, dict[str, Array]]:
    """By supply: `import_per_kwh`, and `export_per_kwh` if it exports."""
    prices: dict[str, dict[str, Array]] = {}
    for name, supply in site.connections.items():
        prices[name] = {"import_per_kwh": supply.import_price_per_kwh(window)}
        if supply.export_max_kw:
            prices[name]["export_per_kwh"] = supply.export_price_per_kwh(window)
    return prices

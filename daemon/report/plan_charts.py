"""Charts of a plan's balances, storage and prices. They come from the site's links, so any device shows."""

import numpy as np

from daemon.control.alarms.wording import label_of
from daemon.control.points import energy_prices
from daemon.report.charts import Chart, Trace, time_axis
from daemon.report.colours import ACCENT, ALARM, GREY, INK, device_colours
from ies_model.accounts import flows
from ies_model.core.base import NEGLIGIBLE, Array
from ies_model.core.window import Window
from ies_model.devices.component import load_name
from ies_model.plan import Plan
from ies_model.site import Site


def words(name: str) -> str:
    """Turn a key into a title: `demand_charge` becomes `Demand charge`."""
    return name.replace("_", " ").capitalize()


def _is_nonzero(values: Array) -> bool:
    return bool(np.abs(values).max() > NEGLIGIBLE)


class PlanCharts:
    """Makes the charts of one plan. Each method returns those of one section, which may be none."""

    def __init__(self, site: Site, plan: Plan, window: Window) -> None:
        self._site, self._plan, self._window = site, plan, window
        self._axis = time_axis(plan.times, site.zone)
        self._colours = device_colours(site)
        self._flows_kw = flows(site, plan.fields, window)

    def balances(self) -> list[Chart]:
        """The energy balance of each carrier, with supply above zero and use below."""
        charts: list[Chart] = []
        for carrier, load in self._plan.loads.items():
            traces = [Trace("load", -load["demand_kw"], GREY)]
            traces += [
                Trace(label_of(name, self._site), flow_kw, self._colours[name])
                for name, flow_kw in self._flows_kw[carrier].items()
                if name != load_name(carrier)
            ]
            traces += [
                Trace("shortfall", load["shortfall_kw"], ALARM),
                Trace("surplus", -load["surplus_kw"], INK),
            ]
            if used := [trace for trace in traces if _is_nonzero(np.asarray(trace.values))]:
                charts.append(Chart(words(carrier), "kW", self._axis, used, wide=not charts))
        return charts

    def storage(self) -> list[Chart]:
        """The state of charge of all storage devices, with any SoC limits that move."""
        traces = [
            Trace(label_of(name, self._site), 100 * fields["soc"], self._colours[name], "line")
            for name, fields in self._plan.devices.items()
            if "soc" in fields
        ]
        for name, storage in self._site.storages.items():
            limits = dict(zip(("floor", "ceiling"), storage.soc_limits(self._window), strict=True))
            traces += [
                Trace(
                    f"{label_of(name, self._site)} {end}", 100 * soc, self._colours[name], "step", dashed=True
                )
                for end, soc in limits.items()
                if np.ptp(soc) > 0
            ]
        note = "At the end of each step."
        return (
            [Chart("State of charge", "% full", self._axis, traces, note, limits=(0, 102))] if traces else []
        )

    def limits(self) -> list[Chart]:
        """The sum that each limit across devices bounds, with its bounds."""
        charts = []
        for name, limit in self._site.limits.items():
            traces = [Trace("sum", limit.sum_kw(self._plan.fields), ACCENT, "step")]
            traces += [
                Trace(key.removesuffix("_kw"), kw, INK, "step", dashed=True)
                for key, kw in limit.bounds_kw(self._window).items()
            ]
            charts.append(Chart(words(name), "kW", self._axis, traces))
        return charts

    def reserves(self) -> list[Chart]:
        """What each reserve holds, upward above zero and downward below, and what it lacks."""
        charts = []
        for name, figures in self._site.held_reserves.figures_kw(self._plan.fields, self._window).items():
            looks = {"up_kw": (1, ACCENT), "down_kw": (-1, GREY), "missing_kw": (1, ALARM)}
            traces = [
                Trace(key.removesuffix("_kw"), sign * figures[key], colour)
                for key, (sign, colour) in looks.items()
                if key == "missing_kw" or _is_nonzero(figures[key])
            ]
            charts.append(Chart(words(name), "kW", self._axis, traces))
        return charts

    def commitments(self) -> list[Chart]:
        """The net import beside each commitment that has a value within the plan."""
        charts = []
        for position in self._site.commitments:
            figures = position.figures_kw(self._plan.fields, self._window)
            traces = [
                Trace("net import", figures["net_import_kw"], self._colours[position.device], "step"),
                Trace("committed", figures["kw"], INK, "step", dashed=True),
            ]
            if np.isfinite(figures["kw"]).any():
                charts.append(Chart(words(position.name), "kW", self._axis, traces))
        return charts

    def demand_response(self) -> list[Chart]:
        """Each load that the plan changes, before and after."""
        return [
            Chart(
                f"{words(carrier)} load",
                "kW",
                self._axis,
                [
                    Trace("after demand response", load["demand_kw"], GREY),
                    Trace("before", load["baseline_kw"], INK, "step"),
                ],
            )
            for carrier, load in self._plan.loads.items()
            if _is_nonzero(load["demand_kw"] - load["baseline_kw"])
        ]

    def prices(self) -> list[Chart]:
        """One chart for each carrier, so that a marginal cost stands beside the prices that explain it."""
        site, marginal = self._site, self._plan.marginal_cost
        prices = energy_prices(site, self._window)
        charts = []
        for carrier in site.carriers:
            traces = [
                Trace(
                    f"{label_of(name, site)} {key.removesuffix('_per_kwh')} price",
                    values,
                    self._colours[name],
                    "step",
                    dashed=key.startswith("export"),
                )
                for name in self._flows_kw[carrier]
                for key, values in prices.get(name, {}).items()
            ]
            if carrier in marginal:
                traces.append(Trace("marginal cost", marginal[carrier], INK, "step", dashed=True))
            if traces:
                charts.append(Chart(words(carrier), f"{site.currency}/kWh", self._axis, traces, decimals=3))
        if _is_nonzero(per_t := marginal.get("carbon_per_t", np.zeros(1))):
            traces = [
                Trace("base price", self._window.values(site.carbon.price_per_t), ACCENT, "step"),
                Trace("marginal cost", per_t, INK, "step", dashed=True),
            ]
            charts.append(Chart("Carbon", f"{site.currency}/t", self._axis, traces))
        return charts

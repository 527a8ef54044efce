"""The charts of a backtest's report."""

from datetime import datetime

import numpy as np

from daemon.report.charts import Axis, Chart, Trace, time_axis
from daemon.report.colours import ACCENT, ALARM, GREY, INK, device_colours
from daemon.report.plan_charts import words
from daemon.simulation.backtest import Backtest
from ies_model.accounts import flows
from ies_model.core.base import NEGLIGIBLE, Array
from ies_model.core.calendar import DAY_S
from ies_model.devices.component import load_name

COLOURS = {"rule": "#ee7f2d", "iesd": ACCENT, "hindsight": GREY}
LOSS_COLOURS = {"iesd": ALARM, "hindsight": GREY}
MAX_POINTS = 800  # of a line over the whole span
SHOWN_DAYS = 7  # step by step


def _savings(backtest: Backtest) -> dict[str, Array]:
    """What perfect foresight and iesd save against the cheapest rule, in each step."""
    return {
        name: backtest.running_costs(backtest.cheapest_rule[1])
        - backtest.running_costs(backtest.controllers[name])
        for name in ("hindsight", "iesd")
    }


def saving_chart(backtest: Backtest) -> Chart:
    """The cumulative saving over the span."""
    window = backtest.window
    stride = window.steps // MAX_POINTS + 1
    shown = np.arange(window.steps)[::-stride][::-1]  # counted from the end, so that the total is shown
    traces = [
        Trace(name, np.cumsum(savings)[shown], COLOURS[name], "line")
        for name, savings in _savings(backtest).items()
    ]
    return Chart("So far", backtest.settings.currency, time_axis(window.times[shown], window.zone), traces)


def period_chart(backtest: Backtest) -> Chart:
    """The saving in each day, or in each month of a long span."""
    window = backtest.window
    unit, pattern = ("month", "%b %Y") if window.steps * window.step_s > 62 * DAY_S else ("day", "%d %b")
    labels = np.array(
        [datetime.fromtimestamp(time, window.zone).strftime(pattern) for time in window.times.tolist()]
    )
    firsts = np.flatnonzero(np.append(True, labels[1:] != labels[:-1]))
    traces = [
        Trace(name, np.add.reduceat(savings, firsts), COLOURS[name], loss_colour=LOSS_COLOURS[name])
        for name, savings in _savings(backtest).items()
    ]
    axis = Axis("", labels[firsts].tolist())
    return Chart(f"In each {unit}", backtest.settings.currency, axis, traces, stacked=False)


def _last_days(backtest: Backtest) -> tuple[slice, Axis]:
    """The steps that are shown one by one, and their axis."""
    window = backtest.window
    shown = slice(-SHOWN_DAYS * DAY_S // window.step_s, None)
    return shown, time_axis(window.times[shown], window.zone)


def dispatch_charts(backtest: Backtest) -> list[Chart]:
    """The balance of each carrier that has a load, under iesd."""
    site = backtest.settings
    shown, axis = _last_days(backtest)
    posted = flows(site, backtest.iesd.fields, backtest.window)
    colours = device_colours(site)
    charts = []
    for carrier in site.loads:
        traces = [
            Trace("load" if name == load_name(carrier) else name, flow_kw[shown], colours[name])
            for name, flow_kw in posted[carrier].items()
            if np.abs(flow_kw[shown]).max() > NEGLIGIBLE
        ]
        if traces:
            charts.append(Chart(words(carrier), "kW", axis, traces, wide=True))
    return charts


def soc_charts(backtest: Backtest) -> list[Chart]:
    """The state of charge of each storage device, under the rule and under iesd."""
    shown, axis = _last_days(backtest)
    return [
        Chart(
            device,
            "% full",
            axis,
            [
                Trace(
                    name, 100 * backtest.controllers[name].fields[device]["soc"][shown], COLOURS[name], "line"
                )
                for name in ("rule", "iesd")
            ],
            limits=(0, 102),
        )
        for device, fields in backtest.iesd.fields.items()
        if "soc" in fields
    ]


def forecast_charts(backtest: Backtest) -> list[Chart]:
    """Each series that iesd forecast, against what happened."""
    shown, axis = _last_days(backtest)
    charts = []
    for name in backtest.forecast:
        traces = [
            Trace("actual", backtest.window.series[name][shown], INK, "line"),
            Trace("forecast", backtest.loop.expected[name][shown], ACCENT, "line", dashed=True),
        ]
        mean, error = (backtest.errors(name)[key] for key in ("mean", "mean_absolute_error"))
        note = (
            ""
            if error is None
            else f"Over the whole span it is off by {error:,.1f} on a mean of {mean:,.1f}."
        )
        charts.append(Chart(name, "", axis, traces, note, decimals=1))
    return charts

"""Charts as plain data, which plotly.js draws in the browser.

Chart("Import", "kW", time_axis(times, site.zone), [Trace("grid", import_kw, colours["grid"])])
"""

import html
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Literal, NamedTuple
from zoneinfo import ZoneInfo

from daemon.report.colours import INK

MAX_TICKS = 6  # that fit on a phone
MUTED, GRID = "#5d6877", "#e8ebef"
Json = dict[str, Any]


class Axis(NamedTuple):
    """The horizontal axis: a label, or a number, for each value of a trace."""

    title: str
    values: Sequence[str] | Sequence[float]
    ticks: dict[int, str] | None = None  # the text at some positions; without it, plotly chooses


class Trace(NamedTuple):
    """One named series of a chart, drawn as bars or as a line."""

    name: str
    values: Iterable[float]  # NaN leaves a gap
    colour: str
    shape: Literal["bar", "step", "line"] = "bar"
    dashed: bool = False
    loss_colour: str | None = None  # of the bars below zero, where those are bad news


class ChartBand(NamedTuple):
    """A labelled range of the vertical axis, behind the traces."""

    label: str
    low: float
    high: float
    colour: str


@dataclass(frozen=True)
class Chart:
    """A block of a page: some traces over one horizontal axis."""

    title: str
    unit: str
    axis: Axis
    traces: Sequence[Trace]
    note: str = ""
    decimals: int = 0  # of the values under the pointer
    stacked: bool = True  # else bars stand side by side
    bands: Sequence[ChartBand] = ()
    limits: tuple[float, float] | None = None
    wide: bool = False  # takes a whole row
    measured_steps: int = 0  # the first ones, which are shaded as the past

    def figure(self) -> Json:
        """The chart in plotly's figure schema. Title and legend are left to the page, where text can wrap."""
        return {"data": [self._trace(trace) for trace in self.traces], "layout": self._layout()}

    def _trace(self, trace: Trace) -> Json:
        common: Json = {
            "name": _escaped(trace.name),
            "x": [_escaped(x) if isinstance(x, str) else float(x) for x in self.axis.values],
            "y": [round(float(value), 6) + 0.0 if math.isfinite(value) else None for value in trace.values],
            "yhoverformat": f",.{self.decimals}f",
        }
        if trace.shape == "bar":
            colour: str | list[str] = trace.colour
            if trace.loss_colour:
                colour = [trace.loss_colour if (value or 0) < 0 else trace.colour for value in common["y"]]
            return common | {"type": "bar", "marker": {"color": colour, "line": {"width": 0}}}
        line = {
            "color": trace.colour,
            "width": 2 if trace.dashed else 2.5,
            "shape": "hvh" if trace.shape == "step" else "linear",
            "dash": "4px,3px" if trace.dashed else "solid",
        }
        few = len(self.axis.values) <= 12
        return common | {"type": "scatter", "mode": "lines+markers" if few else "lines", "line": line}

    def _past_and_plan(self) -> list[Json]:
        """Two labelled rectangles behind the traces: the measured steps, shaded, and the planned ones."""
        if not self.measured_steps:
            return []
        start, now, end = -0.5, self.measured_steps - 0.5, len(self.axis.values) - 0.5
        halves = (("measured", start, now, "#f0f2f5"), ("planned", now, end, "rgba(0,0,0,0)"))
        return [
            {
                "type": "rect",
                "layer": "below",
                "x0": left,
                "x1": right,
                "yref": "paper",
                "y0": 0,
                "y1": 1,
                "fillcolor": colour,
                "line": {"width": 0},
                "label": {
                    "text": text,
                    "textposition": "top center",
                    "yanchor": "bottom",
                    "padding": 0,
                    "font": {"size": 11},
                },
            }
            for text, left, right, colour in halves
        ]

    def _layout(self) -> Json:
        shared = {"automargin": True, "gridcolor": GRID, "zerolinecolor": MUTED}
        x_axis: Json = {"title": {"text": _escaped(self.axis.title), "standoff": 8}, "showgrid": False}
        if any(isinstance(x, str) for x in self.axis.values):
            x_axis |= {"type": "category", "range": [-0.5, len(self.axis.values) - 0.5]}
        if ticks := self.axis.ticks:
            texts = [_escaped(text).replace("\n", "<br>") for text in ticks.values()]
            x_axis |= {"tickvals": list(ticks), "ticktext": texts, "tickangle": 0, "ticks": "outside"}
        y_axis: Json = {
            "title": {"text": _escaped(self.unit), "standoff": 6},
            "tickformat": ",~r",
            "nticks": 8,
        }
        y_axis |= {"range": list(self.limits)} if self.limits else {"rangemode": "tozero"}
        return {
            "xaxis": shared | x_axis | {"tickcolor": GRID, "zeroline": False},
            "yaxis": shared | y_axis | {"fixedrange": True, "showgrid": not self.bands},
            "shapes": [*map(_band, self.bands), *self._past_and_plan()],
            "barmode": "relative" if self.stacked else "group",
            "bargap": 0.15 if len(self.axis.values) <= 60 else 0,
            "showlegend": False,
            "hovermode": "x unified",
            "hoverlabel": {"namelength": -1, "bgcolor": "white", "font": {"color": INK}},
            "margin": {"l": 56, "r": 12, "t": 18 if self.measured_steps else 8, "b": 40},
            "font": {"family": "system-ui, sans-serif", "size": 12, "color": MUTED},
        }


def time_axis(times: Iterable[float], zone: ZoneInfo) -> Axis:
    """An axis of evenly spaced times, in local time.

    They are labels, since plotly's dates know no zone and would draw the two passes of a doubled hour on top
    of each other.
    """
    stamps = [datetime.fromtimestamp(int(time), zone) for time in times]
    days = (stamps[-1] - stamps[0]).days if stamps else 0
    labels = [f"{stamp:%a %d %b %Y %H:%M}" for stamp in stamps]
    uses = Counter(labels)
    labels = [
        label if uses[label] == 1 else f"{label} {stamp:%z}"
        for label, stamp in zip(labels, stamps, strict=True)
    ]
    return Axis(f"time in {zone.key}", labels, _day_ticks(stamps) if days >= 3 else _hour_ticks(stamps))


def _hour_ticks(stamps: list[datetime]) -> dict[int, str]:
    """Tick texts by position, on round hours. The first of each day also has the date."""
    for every_hours in (1, 2, 3, 4, 6, 12, 24):
        chosen = [
            index for index, stamp in enumerate(stamps) if stamp.hour % every_hours == 0 and stamp.minute < 15
        ]
        if len(chosen) <= MAX_TICKS:
            break
    chosen = chosen or list(range(0, len(stamps), len(stamps) // MAX_TICKS + 1))
    first_of_day = {stamps[index].date(): index for index in reversed(chosen)}.values()
    return {
        index: stamps[index].strftime("%H:%M\n%d %b" if index in first_of_day else "%H:%M")
        for index in chosen
    }


def _day_ticks(stamps: list[datetime]) -> dict[int, str]:
    """Tick texts by position, at the starts of days."""
    starts = [
        index for index, stamp in enumerate(stamps) if index == 0 or stamp.date() != stamps[index - 1].date()
    ]
    if stamps[0].hour:  # the first day has begun already
        starts = starts[1:]
    return {index: f"{stamps[index]:%d %b}" for index in starts[:: len(starts) // MAX_TICKS + 1]}


def _band(band: ChartBand) -> Json:
    label = {"text": _escaped(band.label), "textposition": "top left", "font": {"size": 11, "color": MUTED}}
    return {
        "type": "rect",
        "layer": "below",
        "xref": "paper",
        "x0": 0,
        "x1": 1,
        "y0": band.low,
        "y1": band.high,
        "fillcolor": band.colour,
        "line": {"width": 1, "color": "white"},
        "label": label,
    }


def _escaped(text: str) -> str:
    """Escape a label, since plotly.js would read HTML tags in it, links among them."""
    return html.escape(text, quote=False)

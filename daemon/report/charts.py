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

MOST_TICKS = 6  # that fit on a phone
MUTED, GRID = "#5d6877", "#e8ebef"
Json = dict[str, Any]


class Axis(NamedTuple):
    """The horizontal axis: a label, or a number, for each value of a trace."""

    title: str
    values: Sequence[str] | Sequence[float]
    ticks: dict[int, str] | None = None  # the text at some positions; without it, plotly chooses


class Trace(NamedTuple):
    name: str
    values: Iterable[float]  # NaN leaves a gap
    colour: str
    shape: Literal["bar", "step", "line"] = "bar"
    dashed: bool = False


class ChartBand(NamedTuple):
    """A labelled range of the vertical axis, behind the traces."""

    label: str
    low: float
    high: float
    colour: str


@dataclass(frozen=True)
class Chart:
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
        """In plotly's schema. Title and legend are left to the page, where text can wrap."""
        return {"data": [self._trace(trace) for trace in self.traces], "layout": self._layout()}

    def _trace(self, trace: Trace) -> Json:
        common = {
            "name": _text(trace.name),
            "x": [_text(at) if isinstance(at, str) else float(at) for at in self.axis.values],
            "y": [round(float(value), 6) + 0.0 if math.isfinite(value) else None for value in trace.values],
            "yhoverformat": f",.{self.decimals}f",
        }
        if trace.shape == "bar":
            return common | {"type": "bar", "marker": {"color": trace.colour, "line": {"width": 0}}}
        line = {
            "color": trace.colour,
            "width": 2 if trace.dashed else 2.5,
            "shape": "hvh" if trace.shape == "step" else "linear",
            "dash": "4px,3px" if trace.dashed else "solid",
        }
        few = len(self.axis.values) <= 12
        return common | {"type": "scatter", "mode": "lines+markers" if few else "lines", "line": line}

    def _past_and_plan(self) -> list[Json]:
        edges = (-0.5, self.measured_steps - 0.5, len(self.axis.values) - 0.5)
        halves = (("measured", *edges[:2], "#f0f2f5"), ("planned", *edges[1:], "rgba(0,0,0,0)"))
        return [
            {
                **{
                    "type": "rect",
                    "layer": "below",
                    "x0": left,
                    "x1": right,
                    "yref": "paper",
                    "y0": 0,
                    "y1": 1,
                },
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
            if self.measured_steps
        ]

    def _layout(self) -> Json:
        shared = {"automargin": True, "gridcolor": GRID, "zerolinecolor": MUTED}
        across: Json = {"title": {"text": _text(self.axis.title), "standoff": 8}, "showgrid": False}
        if any(isinstance(at, str) for at in self.axis.values):
            across |= {"type": "category", "range": [-0.5, len(self.axis.values) - 0.5]}
        if ticks := self.axis.ticks:
            texts = [_text(text).replace("\n", "<br>") for text in ticks.values()]
            across |= {"tickvals": list(ticks), "ticktext": texts, "tickangle": 0, "ticks": "outside"}
        up: Json = {"title": {"text": _text(self.unit), "standoff": 6}, "tickformat": ",~r", "nticks": 8}
        up |= {"range": list(self.limits)} if self.limits else {"rangemode": "tozero"}
        return {
            "xaxis": shared | across | {"tickcolor": GRID, "zeroline": False},
            "yaxis": shared | up | {"fixedrange": True, "showgrid": not self.bands},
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
    """Evenly spaced times, in local time. They are labels, since plotly's dates know no zone and would
    draw the two passes of a doubled hour on top of each other."""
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
    for every in (1, 2, 3, 4, 6, 12, 24):
        chosen = [at for at, stamp in enumerate(stamps) if stamp.hour % every == 0 and stamp.minute < 15]
        if len(chosen) <= MOST_TICKS:
            break
    chosen = chosen or list(range(0, len(stamps), len(stamps) // MOST_TICKS + 1))
    first_of_day = {stamps[at].date(): at for at in reversed(chosen)}.values()
    return {at: stamps[at].strftime("%H:%M\n%d %b" if at in first_of_day else "%H:%M") for at in chosen}


def _day_ticks(stamps: list[datetime]) -> dict[int, str]:
    starts = [at for at, stamp in enumerate(stamps) if at == 0 or stamp.date() != stamps[at - 1].date()]
    starts = starts[1:] if stamps[0].hour else starts
    return {at: f"{stamps[at]:%d %b}" for at in starts[:: len(starts) // MOST_TICKS + 1]}


def _band(band: ChartBand) -> Json:
    label = {"text": _text(band.label), "textposition": "top left", "font": {"size": 11, "color": MUTED}}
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


def _text(text: str) -> str:
    """plotly.js would read tags, links among them, in any label."""
    return html.escape(text, quote=False)

"""The parts of a report as plain data, and their rendering as a self-contained file or a live page.

All text is escaped. For example:

    write(Page("park", "A study", sections=[Section("Cost", [chart, table])]), path)
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Literal, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from daemon.logs import redacted
from daemon.report.charts import Chart, Json
from daemon.report.forms import Form

PLOTLY_GOES_HERE = b"<!-- plotly.js -->"
NoticeLevel = Literal["quiet", "good", "info", "warning", "alarm", "critical"]


class KeyFigure(NamedTuple):
    """A headline number, shown on a card."""

    label: str
    value: str
    unit: str = ""
    note: str = ""


class Notice(NamedTuple):
    """A banner at the top of a page, for what a reader must see before anything else."""

    headline: str
    detail: str = ""
    level: NoticeLevel = "info"
    lines: Sequence[str] = ()  # in smaller print
    form: Form | None = None


class Hyperlink(NamedTuple):
    """A link, in a table's cell or in the page's header."""

    text: str
    target: str


class Badge(NamedTuple):
    """A table's cell that shows a state."""

    text: str
    level: Literal["plain", "good", "warning", "alarm"] = "plain"


@dataclass(frozen=True)
class Table:
    """A block of a page: rows of text that is already formatted."""

    title: str
    headers: Sequence[str]
    rows: Sequence[Sequence[str | Hyperlink | Badge]]
    note: str = ""
    text_columns: int = 1  # the others hold numbers
    has_total: bool = False  # in the last row
    wide: bool = False  # takes a whole row


class FlowBand(NamedTuple):
    """One device's flow in a `FlowDiagram`."""

    label: str
    amount: str
    gives: bool  # to the carrier, else it takes
    y: float
    width: float
    colour: str
    is_measured: bool


class FlowDiagram(NamedTuple):
    """A block of a page: the flows into and out of one carrier."""

    title: str
    bands: Sequence[FlowBand]
    height: int
    note: str = ""
    wide: bool = False


Block = Chart | Table | FlowDiagram | Form


class Section(NamedTuple):
    """A heading with its charts, tables and key figures. An empty section is not shown."""

    title: str
    blocks: Sequence[Block]
    note: str = ""
    figures: Sequence[KeyFigure] = ()


@dataclass(frozen=True)
class Page:
    """All that one report shows."""

    title: str
    subtitle: str = ""
    notices: Sequence[Notice] = ()
    lead: Sequence[Section] = ()  # side by side, before all else
    figures: Sequence[KeyFigure] = ()
    warnings: Sequence[str] = ()
    sections: Sequence[Section] = ()
    links: Sequence[Hyperlink] = ()
    refresh_s: int | None = None


def number(value: float, decimals: int = 0) -> str:
    """Format a number with thousands separators and a true minus sign. It is never −0."""
    return f"{round(value, decimals) + 0.0:,.{decimals}f}".replace("-", "−")


def render(page: Page) -> bytes:
    """The page as one file of HTML in UTF-8. plotly.js is embedded only if there is a chart."""
    before, placeholder, after = _html(page, None, "").partition(PLOTLY_GOES_HERE)
    if not placeholder:
        return before
    # Its five megabytes stay bytes and out of the template, which would copy them several times.
    return b"".join([before, b"<script>", script("plotly"), b"</script>", after])


def render_live(page: Page, form_token: str = "") -> bytes:
    """The page as the service sends it. It links to its scripts, and updates itself in place."""
    return _html(page, _script_addresses(), form_token)


def script(name: str) -> bytes:
    """The script `plotly` or `page`."""
    if name == "plotly":
        return (files("plotly") / "package_data" / "plotly.min.js").read_bytes()
    return (files("daemon.report") / "assets" / "page.js").read_bytes()


@cache
def _script_addresses() -> dict[str, str]:
    return {
        name: f"{name}.js?v={hashlib.sha256(script(name)).hexdigest()[:12]}" for name in ("plotly", "page")
    }


def _html(page: Page, scripts: dict[str, str] | None, form_token: str) -> bytes:
    html = _template().render(page=page, version=version("iesd"), scripts=scripts, form_token=form_token)
    return html.encode(errors="replace")


def _compact(figure: Json) -> Json:
    """The figure for a live page. Its traces share their horizontal values, so only the first keeps them."""
    for trace in figure["data"][1:]:
        del trace["x"]
    return figure


def write(page: Page, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(render(page))


@cache
def _template() -> Template:
    environment = Environment(
        loader=PackageLoader("daemon.report", "assets"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters["redacted"] = redacted
    environment.tests["chart"] = lambda block: isinstance(block, Chart)
    environment.filters["compact"] = _compact
    environment.tests["diagram"] = lambda block: isinstance(block, FlowDiagram)
    environment.tests["form"] = lambda block: isinstance(block, Form)
    environment.tests["link"] = lambda cell: isinstance(cell, Hyperlink)
    environment.tests["badge"] = lambda cell: isinstance(cell, Badge)
    return environment.get_template("page.html")

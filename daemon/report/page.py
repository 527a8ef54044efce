"""The parts of a report as plain data, and their rendering into one self-contained HTML file.

All text is escaped. For example:

    write(Page("park", "A study", sections=[Section("Cost", [chart, table])]), path)
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Literal, NamedTuple

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from daemon.logs import redacted
from daemon.report.charts import Chart

PLOTLY_GOES_HERE = b"<!-- plotly.js -->"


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
    level: Literal["good", "info", "warning", "alarm"] = "info"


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


class Section(NamedTuple):
    """A heading with its charts, tables and key figures. An empty section is not shown."""

    title: str
    blocks: Sequence[Chart | Table]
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
    """The page as HTML in UTF-8. plotly.js is embedded only if there is a chart."""
    html = _template().render(page=page, version=version("iesd")).encode(errors="replace")
    before, placeholder, after = html.partition(PLOTLY_GOES_HERE)
    if not placeholder:
        return html
    # Its five megabytes stay bytes and out of the template, which would copy them several times.
    library = (files("plotly") / "package_data" / "plotly.min.js").read_bytes()
    return b"".join([before, b"<script>", library, b"</script>", after])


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
    environment.filters["redacted"] = redacted
    environment.tests["chart"] = lambda block: isinstance(block, Chart)
    environment.tests["link"] = lambda cell: isinstance(cell, Hyperlink)
    environment.tests["badge"] = lambda cell: isinstance(cell, Badge)
    return environment.get_template("page.html")

"""The index of a fleet: each site's worst alarm, its power and its cost today, worst first."""

from collections.abc import Sequence
from typing import NamedTuple
from urllib.parse import urlencode

from daemon.inputs.observation import Observation
from daemon.report.flow_diagram import present_flows
from daemon.report.notices import urgent_notices
from daemon.report.page import Badge, Hyperlink, Notice, Page, Section, Table, number
from daemon.report.site_view import SiteState
from daemon.report.status import REFRESH_S
from ies_model.events import Priority

Row = list[str | Hyperlink | Badge]
UNKNOWN = "–"


class FleetSite(NamedTuple):
    """What the index shows of one site."""

    state: SiteState
    observation: Observation
    cost_today: float | None  # None if nothing is booked, or the database cannot be read


def fleet_page(sites: Sequence[FleetSite], private_names: Sequence[str], refused_files: int) -> Page:
    """Of a site that the visitor may not read, it shows only the name."""
    ranked = sorted(map(_ranked_row, sites), key=lambda pair: -pair[0])
    rows = [row for _, row in ranked] + [
        [_link(name), "Sign in to see it.", "", ""] for name in private_names
    ]
    notices = []
    if alarmed := sum(priority >= Priority.HIGH for priority, _ in ranked):
        headline = "1 site needs attention." if alarmed == 1 else f"{alarmed} sites need attention."
        notices.append(Notice(headline, level="critical" if ranked[0][0] == Priority.CRITICAL else "alarm"))
    if refused_files:
        notices.append(Notice(f"Site files refused: {refused_files}.", "The log says why.", "alarm"))
    table = Table("", ["Site", "State", "Import", "Cost today"], rows, text_columns=2)
    return Page(
        "Sites",
        f"{len(rows)} in this service",
        notices=notices,
        lead=[Section("Now", [table])],
        refresh_s=REFRESH_S,
    )


def _link(name: str) -> Hyperlink:
    return Hyperlink(name, "?" + urlencode({"site": name}))


def _ranked_row(site: FleetSite) -> tuple[Priority, Row]:
    settings = site.state.settings
    (priority, worst), *others = urgent_notices(site.state)
    more = sum(other.priority >= Priority.HIGH for other in others)
    text = worst.headline + (f" And {more} more." if more else "")
    if settings.advisory and not site.state.is_handed_over:
        text += " Advisory mode."
    state: str | Badge = text
    if priority > Priority.NOTE:
        state = Badge(text, "alarm" if priority == Priority.CRITICAL else "warning")
    cost = UNKNOWN if site.cost_today is None else f"{number(site.cost_today)} {settings.currency}"
    return priority, [_link(settings.name), state, _import(site), cost]


def _import(site: FleetSite) -> str:
    """The net import of electricity: as measured, or else as planned and marked so."""
    state, settings = site.state, site.state.settings
    present = present_flows(settings, state.current, site.observation)
    by_name = present.get("electricity", {})
    flows = [by_name[name] for name in settings.supplies("electricity") if name in by_name]
    if not flows:
        return UNKNOWN
    mark = "" if all(flow.is_measured for flow in flows) else "≈ "
    return f"{mark}{number(sum(flow.kw for flow in flows))} kW"

"""The few kinds of panel that the dashboards use, and the frame around them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from string import ascii_uppercase
from typing import Any

from grafana_foundation_sdk.builders import (
    bargauge,
    common,
    dashboard,
    stat,
    statetimeline,
    table,
    timeseries,
)
from grafana_foundation_sdk.models import common as kinds
from grafana_foundation_sdk.models import dashboard as models

from deploy.grafana.generator.queries import DATA_SOURCE, AnnotationTarget, GrafanaQuery, select

Panel = timeseries.Panel | stat.Panel | bargauge.Panel | statetimeline.Panel | table.Panel
PLAIN = "none"  # Grafana's unit for a bare number


def _fill(
    panel: Panel, title: str, description: str, queries: Sequence[GrafanaQuery], width: int, height: int
) -> None:
    """Set what all panels have: texts, size, and queries under the letters A, B and so on."""
    panel.title(title).description(description).datasource(DATA_SOURCE).span(width).height(height)
    for letter, query in zip(ascii_uppercase, queries, strict=False):
        panel.with_target(replace(query, ref_id=letter))


def _colours(mode: models.FieldColorModeId) -> dashboard.FieldColor:
    return dashboard.FieldColor().mode(mode)


def _value_mappings(meanings: Mapping[str, tuple[str, str]]) -> list[Any]:
    """Value mappings that show each value as a text in a colour."""
    results = {key: models.ValueMappingResult(text=text, color=hue) for key, (text, hue) in meanings.items()}
    return [models.ValueMap(options=results)]


def lines(
    title: str, description: str, unit: str, *queries: GrafanaQuery, width: int = 12, dashed: str = ""
) -> timeseries.Panel:
    """A time series panel of values that hold for a step. `dashed` has the letters of the dashed queries."""
    panel = (
        timeseries.Panel()
        .axis_label(unit)
        .unit(PLAIN)
        .line_interpolation(kinds.LineInterpolation.STEP_AFTER)
        .line_width(2)
        .show_points(kinds.VisibilityMode.NEVER)
        .color_scheme(_colours(models.FieldColorModeId.PALETTE_CLASSIC_BY_NAME))
        .legend(common.VizLegendOptions().show_legend(True).placement(kinds.LegendPlacement.BOTTOM))
        .tooltip(common.VizTooltipOptions().mode(kinds.TooltipDisplayMode.MULTI))
    )
    for letter in dashed:
        style = models.DynamicConfigValue("custom.lineStyle", {"fill": "dash", "dash": [6, 6]})
        panel.override_by_query(letter, [style])
    _fill(panel, title, description, queries, width, 8)
    return panel


def stacked(
    title: str, description: str, unit: str, *queries: GrafanaQuery, width: int = 12
) -> timeseries.Panel:
    """A panel of stacked bars.

    Grafana stacks a whole series on one side of zero, so no query may mix signs.
    """
    return (
        lines(title, description, unit, *queries, width=width)
        .draw_style(kinds.GraphDrawStyle.BARS)
        .bar_alignment(kinds.BarAlignment.AFTER)
        .bar_width_factor(0.9)
        .line_width(0)
        .fill_opacity(90)
        .stacking(common.StackingConfig().mode(kinds.StackingMode.NORMAL).group("A"))
    )


def figure(
    title: str,
    description: str,
    query: GrafanaQuery,
    unit: str = PLAIN,
    words: Mapping[str, tuple[str, str]] | None = None,
) -> stat.Panel:
    """A stat panel, which shows the query's last value. `words` maps values to a text and a colour."""
    panel = (
        stat.Panel()
        .unit(unit)
        .mappings(_value_mappings(words) if words else [])
        .graph_mode(kinds.BigValueGraphMode.NONE)
        .color_mode(kinds.BigValueColorMode.VALUE)
        .color_scheme(_colours(models.FieldColorModeId.FIXED).fixed_color("text"))
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]).fields("/^value$/"))
    )
    _fill(
        panel, title, description, [replace(query, alias="value")], 4, 4
    )  # by name, or text would be left out
    return panel


def bars(title: str, description: str, unit: str, query: GrafanaQuery) -> bargauge.Panel:
    """A bar gauge panel, with one bar for each series."""
    panel = (
        bargauge.Panel()
        .unit(unit)
        .decimals(0)
        .orientation(kinds.VizOrientation.HORIZONTAL)
        .display_mode(kinds.BarGaugeDisplayMode.BASIC)
        .color_scheme(_colours(models.FieldColorModeId.PALETTE_CLASSIC_BY_NAME))
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
    )
    _fill(panel, title, description, [query], 12, 8)
    return panel


def timeline(
    title: str, description: str, query: GrafanaQuery, words: Mapping[str, tuple[str, str]]
) -> statetimeline.Panel:
    """A state timeline panel. `words` maps values to a text and a colour."""
    panel = (
        statetimeline.Panel()
        .mappings(_value_mappings(words))
        .merge_values(True)
        .color_scheme(_colours(models.FieldColorModeId.FIXED).fixed_color("gray"))
    )
    _fill(panel, title, description, [query], 12, 8)
    return panel


def rows(
    title: str, description: str, query: GrafanaQuery, units: Mapping[str, str] | None = None
) -> table.Panel:
    """A table panel of full width. `units` has Grafana's unit for some columns."""
    panel = table.Panel()
    for column, unit in (units or {}).items():
        panel.override_by_name(column, [models.DynamicConfigValue("unit", unit)])
    _fill(panel, title, description, [replace(query, result_format="table", alias="")], 24, 8)
    return panel


# The layers of annotations on every dashboard: the kinds of event that each shows, and its colour.
ANNOTATIONS = {
    "Alarms": ("alarm|cleared|acknowledged", "red"),
    "Overrides": ("override|released", "orange"),
    "Re-plans": ("replan", "blue"),
}


def _annotation(name: str, entry_kinds: str, colour: str) -> dashboard.AnnotationQuery:
    query = select('"text", "kind", "who"', "event", f'"kind" =~ /^({entry_kinds})$/').text
    layer = dashboard.AnnotationQuery().name(name).datasource(DATA_SOURCE).icon_color(colour).enable(True)
    layer.build().placement = None  # type: ignore[assignment]  # as for the links
    return layer.target(AnnotationTarget(query))


def build_dashboard(
    uid: str,
    title: str,
    span: tuple[str, str],
    variables: Sequence[dashboard.QueryVariable],
    parts: Sequence[Panel | dashboard.Row],
) -> models.Dashboard:
    """A dashboard of these panels and rows, with links to iesd's others. `span` is its default time range."""
    others = dashboard.DashboardLink("iesd").type(models.DashboardLinkType.DASHBOARDS).tags(["iesd"])
    # The SDK insists on a placement, which hides the links in a menu.
    others.build().placement = None  # type: ignore[assignment]
    built = (
        dashboard.Dashboard(title)
        .uid(uid)
        .tags(["iesd"])
        .time(*span)
        .refresh("1m")
        .tooltip(models.DashboardCursorSync.CROSSHAIR)
        .link(others.include_vars(True))
    )
    for name, (entry_kinds, colour) in ANNOTATIONS.items():
        built.annotation(_annotation(name, entry_kinds, colour))
    for variable in variables:
        built.with_variable(variable)
    for number, part in enumerate(parts, 1):  # the SDK assigns no ids
        if isinstance(part, dashboard.Row):
            built.with_row(part.id(number))
        else:
            built.with_panel(part.id(number))
    return built.build()


# The text and colour for each source of a cycle's setpoints.
DECISION_SOURCES = {
    "optimal": ("optimal", "green"),
    "near_optimal": ("near optimal", "green"),
    "time_limit": ("time limit", "yellow"),
    "last_plan": ("last plan", "orange"),
    "safe_rule": ("safe rule", "red"),
}

"""The dashboard of what the plant does now and in the next 24 hours."""

from grafana_foundation_sdk.builders.dashboard import Row
from grafana_foundation_sdk.models.common import LineInterpolation
from grafana_foundation_sdk.models.dashboard import Dashboard

from deploy.grafana.generator.panels import (
    DECISION_SOURCES,
    Panel,
    build_dashboard,
    figure,
    lines,
    stacked,
    timeline,
)
from deploy.grafana.generator.queries import latest, select, tag_filter, variable

CARRIER, DEVICE, SERIES = tag_filter("carrier"), tag_filter("device"), tag_filter("series")


def build() -> Dashboard:
    variables = [
        variable("site", "cycle"),
        variable("carrier", "plan_balance", several=True),
        variable("device", "plan_balance"),
        variable("series", "forecast_error"),
    ]
    parts = [*_now(), *_carrier(), *_plant(), *_against_measured()]
    return build_dashboard("iesd-operations", "Operations", ("now-12h", "now+24h"), variables, parts)


def _now() -> list[Panel | Row]:
    return [
        Row("Now"),
        figure(
            "Source", "Where the last setpoints came from.", latest("source", "cycle"), words=DECISION_SOURCES
        ),
        figure("Last cycle", "When it ran.", latest("ran_at", "cycle", 1000), "dateTimeFromNow"),
        figure("Last plan", "When it was made.", latest("planned_at", "cycle", 1000), "dateTimeFromNow"),
        figure(
            "Planned cost", "Of the last plan, in the site's currency.", latest("planned_cost", "cycle")
        ).decimals(0),
        figure("Shortfall planned", "Load that cannot be met.", latest("shortfall_kwh", "cycle"), "kwatth"),
        figure("Carbon tier", "0 is the base price.", latest("tier", "cycle")),
    ]


def _carrier() -> list[Panel | Row]:
    return [
        Row("$carrier").repeat("carrier"),
        stacked(
            "Balance",
            "As planned. Above zero: what is supplied. Below: what is taken.",
            "kW",
            select('"kw"', "plan_balance", CARRIER, '"kw" > 0.001', by="device"),
            select('"kw"', "plan_balance", CARRIER, '"kw" < -0.001', by="device"),
        ),
        lines(
            "Load and demand response",
            "The load before and after shifting, curtailing, substitution and price response.",
            "kW",
            select(
                '"baseline_kw" AS "before", "demand_kw" AS "after"',
                "plan",
                '"device" =~ /^load_${carrier:regex}$/',
            ),
            width=6,
        ),
        lines(
            "Marginal cost",
            "What one more kWh would add to the plan's cost.",
            "currency per kWh",
            select('"per_kwh"', "marginal_cost", CARRIER, by="carrier"),
            width=6,
        ),
    ]


def _plant() -> list[Panel | Row]:
    return [
        Row("Storage, units and prices"),
        lines(
            "Storage levels",
            "Up to now, the level that each plan started from; then as planned.",
            "% full",
            select('"soc" * 100', "plan_level", by="device"),
        )
        .line_interpolation(LineInterpolation.LINEAR)
        .min(0)
        .max(100),
        timeline(
            "Units on and off",
            "The CHP and every other unit with a minimum load, as planned.",
            select('"on"', "plan", by="device"),
            {"0": ("off", "transparent"), "1": ("on", "green")},
        ),
        lines(
            "Prices",
            "Of each supply. Export prices are dashed.",
            "currency per kWh",
            select('"import_per_kwh"', "plan_price", by="device"),
            select('"export_per_kwh"', "plan_price", by="device", alias="$tag_device export"),
            dashed="B",
        ),
        lines(
            "Limits across devices",
            "Each limit's sum as planned, and its range (dashed).",
            "kW",
            select('"kw"', "plan_limit", by="limit"),
            select('"min_kw", "max_kw"', "plan_limit", by="limit", alias="$tag_limit $col"),
            dashed="B",
        ),
        lines(
            "Reserves",
            "What each reserve holds as planned, and what it lacks (dashed).",
            "kW",
            select('"up_kw", "down_kw"', "plan_reserve", by="reserve", alias="$tag_reserve $col"),
            select('"missing_kw"', "plan_reserve", by="reserve", alias="$tag_reserve missing"),
            dashed="B",
        ),
        lines(
            "Commitments",
            "The net import as planned, and what is committed (dashed).",
            "kW",
            select('"net_import_kw"', "plan_commitment", by="device"),
            select('"kw"', "plan_commitment", by="commitment"),
            dashed="B",
        ),
    ]


def _against_measured() -> list[Panel | Row]:
    return [
        Row("Planned against measured"),
        lines(
            "Flows of $device",
            "What it gives to (+) and takes from (-) each carrier. The plan is dashed.",
            "kW",
            select('"kw"', "plan_balance", DEVICE, by="carrier", alias="$tag_carrier planned"),
            select('"kw"', "metered_balance", DEVICE, by="carrier", alias="$tag_carrier measured"),
            dashed="A",
        ),
        lines(
            "Forecast of $series",
            "What each cycle assumed for its own step, and what came. The error is forecast less actual.",
            "the series' own unit",
            select('"forecast", "actual", "error"', "forecast_error", SERIES),
        ),
    ]

"""The dashboard of how the service is doing, for one site or all."""

from grafana_foundation_sdk.models.dashboard import Dashboard

from deploy.grafana.generator.panels import DECISION_SOURCES, Panel, build_dashboard, lines, rows, timeline
from deploy.grafana.generator.queries import SITE, GrafanaQuery, select, variable

LAST_CYCLES = GrafanaQuery(
    'SELECT "status", "source", "ran_at" * 1000 AS "last cycle", "planned_at" * 1000 AS "last plan", '
    f'"repairs", "not_following", "backlog", "set_aside", "reason" FROM "cycle" WHERE {SITE} '
    'GROUP BY "site" ORDER BY time DESC LIMIT 1'
)
TROUBLE = GrafanaQuery(
    f'SELECT "site", "source", "reason", "warnings" FROM "cycle" WHERE {SITE} AND "status" != \'ok\' '
    "AND $timeFilter ORDER BY time DESC LIMIT 200"
)
EVENTS = GrafanaQuery(
    f'SELECT "site", "kind", "priority", "text", "who", "why" FROM "event" WHERE {SITE} AND $timeFilter '
    "ORDER BY time DESC LIMIT 200"
)


def build() -> Dashboard:
    def by_site(field: str) -> GrafanaQuery:
        return select(field, "cycle", by="site")

    ago = {"last cycle": "dateTimeFromNow", "last plan": "dateTimeFromNow"}
    parts: list[Panel] = [
        rows("Sites", "Each site's last cycle, however long ago.", LAST_CYCLES, ago),
        rows("Events", "Alarms, overrides and re-plans.", EVENTS),
        timeline(
            "Source and fallbacks",
            "Where each step's setpoints came from.",
            by_site('"source"'),
            DECISION_SOURCES,
        ),
        lines(
            "Plan age", "At each cycle. It grows during a fallback.", "minutes", by_site('"plan_age_s" / 60')
        ),
        lines(
            "Repaired inputs",
            "Forecasts and readings that were stood in for.",
            "inputs",
            by_site('"repairs"'),
            width=8,
        ),
        lines("Solve time", "With the wait for a worker.", "seconds", by_site('"solve_s"'), width=8),
        lines(
            "Backlog",
            "What waited for the store. It shows here once the store is back; /metrics shows it at once.",
            "batches",
            by_site('"backlog"'),
            width=8,
        ),
        rows("Warnings", "Cycles that were degraded or fell back.", TROUBLE),
    ]
    return build_dashboard(
        "iesd-health", "Service health", ("now-24h", "now"), [variable("site", "cycle", several=True)], parts
    )

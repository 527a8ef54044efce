"""Alert rules, in the format of Grafana's provisioning files. Each fires for each site separately."""

from typing import Any, Literal

from deploy.grafana.generator.queries import DATA_SOURCE, GrafanaQuery

HOUR_S = 3600
# A silent site has no recent point to test. Counting in buckets over a week gives it zeros instead.
# Fourteen buckets span an hour and a little, so whatever the step, less than 1 means a missed cycle.
HOURS_COVERED = (
    'SELECT moving_average(sum("step_s"), 14) * 14 / 3600 FROM "cycle" WHERE $timeFilter '
    'GROUP BY time(5m), "site" fill(0)'
)


def build() -> dict[str, Any]:
    no_cycle = _rule(
        "no-cycle", "No cycle", "A cycle was missed in the last hour.", HOURS_COVERED, "lt", 0.99, 7 * 24
    )
    rules = [
        no_cycle | {"noDataState": "Alerting", "execErrState": "Alerting", "for": "2m"},
        _rule(
            "critical-alarm",
            "Critical alarm",
            "A critical alarm stands.",
            _last("critical", "alarms"),
            "gt",
            0.5,
        ),
        _rule(
            "high-alarm",
            "High alarm",
            "A high alarm, such as a trip, stands.",
            _last("high", "alarms"),
            "gt",
            0.5,
        )
        | {"labels": {"severity": "warning"}},
        _rule("fallback", "Fallback in use", "The last cycle made no plan.", _last("fallback"), "gt", 0.5),
        _rule(
            "shortfall", "Shortfall planned", "Some load cannot be met.", _last("shortfall_kwh"), "gt", 0.1
        ),
        _rule(
            "not-following",
            "Device not following",
            "A device does not take its setpoints.",
            _last("not_following"),
            "gt",
            0.5,
        ),
        _rule(
            "next-tier",
            "Next carbon tier ahead",
            "The plan is about to take the carbon position into a dearer tier.",
            _last("reaches_next_tier"),
            "gt",
            0.5,
        )
        | {"labels": {"severity": "info"}},
    ]
    return {"apiVersion": 1, "groups": [{"name": "iesd", "folder": "iesd", "interval": "1m", "rules": rules}]}


def _last(field: str, measurement: str = "cycle") -> str:
    """A query for the last value of a field, for each site."""
    return f'SELECT last("{field}") FROM "{measurement}" WHERE $timeFilter GROUP BY "site"'


def _rule(
    uid: str, title: str, summary: str, query: str, test: Literal["gt", "lt"], limit: float, hours: int = 3
) -> dict[str, Any]:
    """An alert rule that fires when the query's last value within `hours` is above or below the limit."""

    def stage(ref_id: str, source: str | None, model: object) -> dict[str, Any]:
        span = {"from": hours * HOUR_S, "to": 0}
        return {"refId": ref_id, "datasourceUid": source, "relativeTimeRange": span, "model": model}

    reduce = {"refId": "B", "type": "reduce", "expression": "A", "reducer": "last"}
    conditions = [{"evaluator": {"type": test, "params": [limit]}}]
    threshold = {"refId": "C", "type": "threshold", "expression": "B", "conditions": conditions}
    return {
        "uid": f"iesd-{uid}",
        "title": title,
        "annotations": {"summary": summary},
        "labels": {"severity": "critical"},
        "condition": "C",
        "data": [
            stage("A", DATA_SOURCE.uid, GrafanaQuery(query, "$tag_site")),
            stage("B", "__expr__", reduce),
            stage("C", "__expr__", threshold),
        ],
        "for": "0s",
        # A database that is empty or down is for the first rule to report, once.
        "noDataState": "OK",
        "execErrState": "OK",
    }

"""Runs the committed dashboards' and alerts' queries as Grafana would."""

import json
import re
import urllib.parse
import urllib.request

from tests.support import ROOT

FOLDER = ROOT / "deploy/grafana"
DASHBOARDS = {path.stem: json.loads(path.read_text()) for path in sorted(FOLDER.glob("dashboards/*.json"))}
(GROUP,) = json.loads((FOLDER / "provisioning/alerting/iesd.json").read_text())["groups"]
RULES = {rule["uid"].removeprefix("iesd-"): rule for rule in GROUP["rules"]}
PANELS = [
    (name, panel)
    for name, dashboard in DASHBOARDS.items()
    for panel in dashboard["panels"]
    if panel["type"] != "row"
]


class Grafana:
    """Stands in for Grafana at a fixed time, in front of a real InfluxDB."""

    def __init__(self, influx, database, now):
        self.influx, self.database, self.now = influx, database, now

    def _ask(self, query, start, end, variables):
        """Fill in a query's variables and time range, and return its series."""
        for name, values in variables.items():
            escaped = [re.sub(r"[\\^$*+?.()|\[\]{}/]", r"\\\g<0>", value) for value in values]
            pattern = escaped[0] if len(values) == 1 else f"({'|'.join(escaped)})"
            query = query.replace(f"${{{name}:regex}}", pattern)
        query = query.replace("$timeFilter", f"time >= {start}000ms and time <= {end}000ms")
        parameters = {"db": self.database, "epoch": "s", "q": query.replace("now()", f"{self.now}s")}
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"{self.influx.url}/query?{urllib.parse.urlencode(parameters)}") as answer:
            (result,) = json.load(answer)["results"]
        assert "error" not in result, (query, result)
        return result.get("series", [])

    def _time(self, text):
        """Resolve a relative time such as `now-12h`."""
        amount, unit = re.fullmatch(r"now(?:([+-]\d+)([hd]))?", text).groups("0")
        return self.now + int(amount) * (86400 if unit == "d" else 3600)

    def options(self, dashboard, variable, site):
        """The values that a dashboard's variable offers."""
        (query,) = [
            entry["query"]
            for entry in DASHBOARDS[dashboard]["templating"]["list"]
            if entry["name"] == variable
        ]
        return [value for series in self._ask(query, 0, 0, {"site": [site]}) for _, value in series["values"]]

    def answers(self, dashboard, title, **variables):
        """For each query of a panel: its series as InfluxDB gives them."""
        (panel,) = [panel for name, panel in PANELS if (name, panel["title"]) == (dashboard, title)]
        start, end = (self._time(DASHBOARDS[dashboard]["time"][key]) for key in ("from", "to"))
        chosen = {name: value if isinstance(value, list) else [value] for name, value in variables.items()}
        return [(target, self._ask(target["query"], start, end, chosen)) for target in panel["targets"]]

    def panel(self, dashboard, title, **variables):
        """The values by time, under each name that the legend shows."""
        shown = {}
        for target, answer in self.answers(dashboard, title, **variables):
            for series in answer:
                for index, column in list(enumerate(series["columns"]))[1:]:
                    name = target["alias"].replace("$col", column)
                    for tag, value in series.get("tags", {}).items():
                        name = name.replace(f"$tag_{tag}", value)
                    known = {row[0]: row[index] for row in series["values"] if row[index] is not None}
                    shown.setdefault(name, {}).update(known)
        return shown

    def table(self, dashboard, title, **variables):
        """The rows of a table panel, as dictionaries."""
        ((_, answer),) = self.answers(dashboard, title, **variables)
        return [
            series.get("tags", {}) | dict(zip(series["columns"], row, strict=True))
            for series in answer
            for row in series["values"]
        ]

    def annotations(self, dashboard, site):
        """The texts of the last day in each layer of annotations."""
        shown = {}
        for layer in DASHBOARDS[dashboard]["annotations"]["list"]:
            target = layer["target"]
            answer = self._ask(target["query"], self.now - 86400, self.now, {"site": [site]})
            shown[layer["name"]] = [
                row[series["columns"].index(target["textColumn"])]
                for series in answer
                for row in series["values"]
            ]
        return shown

    def alert(self, name, later_s=0):
        """Whether the rule's condition holds, for each site that it has a value of."""
        query, reduce, threshold = RULES[name]["data"]
        assert (reduce["model"]["expression"], reduce["model"]["reducer"]) == (query["refId"], "last")
        assert threshold["model"]["expression"] == reduce["refId"]
        assert threshold["refId"] == RULES[name]["condition"]
        test = threshold["model"]["conditions"][0]["evaluator"]
        sign = {"gt": 1, "lt": -1}[test["type"]]
        now = self.now + later_s
        answer = self._ask(query["model"]["query"], now - query["relativeTimeRange"]["from"], now, {})
        return {
            series["tags"]["site"]: sign * (series["values"][-1][1] - test["params"][0]) > 0
            for series in answer
        }

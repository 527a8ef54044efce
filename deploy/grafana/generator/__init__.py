"""Generates Grafana's dashboards and alert rules. After a change, run `python -m deploy.grafana.generator`.

- `operations`, `carbon` and `health` each build one dashboard, and `alerts` the alert rules.
- `panels` has the kinds of panel that they use, and `queries` their InfluxQL.
- `__main__` writes the JSON files, which are committed.
"""

"""Makes the dashboards and alert rules. After a change, run `python -m deploy.grafana.generator`."""

"""The dashboards and alerts in a real Grafana, which is provisioned from deploy/grafana.

`make test-grafana` runs this. The Grafana at TEST_GRAFANA_URL must read the database `iesd` of the server at
TEST_INFLUXDB_URL, into which the test writes the site `demo`.
"""

import base64
import json
import os
import re
import urllib.request

import pytest

from tests.daemon.rig import iesd
from tests.deploy.grafana import DASHBOARDS, PANELS, RULES
from tests.servers import open_url, wait_for

pytestmark = pytest.mark.skipif(not os.environ.get("TEST_GRAFANA_URL"), reason="TEST_GRAFANA_URL is not set")
VARIABLES = {"site": "demo", "carrier": "electricity", "device": "chp", "series": "wind"}


def ask_grafana(path, content=None):
    credentials = base64.b64encode(os.environ["TEST_GRAFANA_CREDENTIALS"].encode()).decode()
    request = urllib.request.Request(
        f"{os.environ['TEST_GRAFANA_URL'].rstrip('/')}/api/{path}",
        content and json.dumps(content).encode(),
        {"Authorization": f"Basic {credentials}", "Content-Type": "application/json"},
    )
    with open_url(request) as answer:
        return json.load(answer)


def test_each_dashboard_is_loaded_whole():
    uids = {dashboard["uid"] for dashboard in DASHBOARDS.values()}
    wait_for(lambda: uids <= {found["uid"] for found in ask_grafana("search")}, "the dashboards")
    for dashboard in DASHBOARDS.values():
        loaded = ask_grafana(f"dashboards/uid/{dashboard['uid']}")["dashboard"]
        assert [panel["title"] for panel in loaded["panels"]] == [
            panel["title"] for panel in dashboard["panels"]
        ]


def test_each_alert_rule_is_loaded():
    loaded = {rule["uid"] for rule in ask_grafana("v1/provisioning/alert-rules")}
    assert {rule["uid"] for rule in RULES.values()} <= loaded


def test_each_panels_query_is_answered(given_server, tmp_path):
    settings = [f"--set=store.{key}={value}" for key, value in given_server.store_settings.items()]
    demo = iesd("demo", *settings, cwd=tmp_path)
    assert demo.returncode == 0, demo.stderr
    with_data = set()
    for dashboard, panel in PANELS:
        queries = [
            target | {"query": re.sub(r"\$\{(\w+):regex\}", lambda name: VARIABLES[name[1]], target["query"])}
            for target in panel["targets"]
        ]
        results = ask_grafana("ds/query", {"queries": queries, **DASHBOARDS[dashboard]["time"]})["results"]
        for result in results.values():
            assert "error" not in result, (panel["title"], result["error"])
            if any(any(frame["data"]["values"]) for frame in result.get("frames", [])):
                with_data.add(dashboard)
    assert with_data == set(DASHBOARDS)

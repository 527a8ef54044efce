"""The container files are validated, and their commands run on this machine. No container is started."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from itertools import pairwise

import psutil
import pytest
import yaml
from pytest import approx

from daemon.settings.site_file import Overrides, load_settings
from tests.deploy.running import (
    DEPLOY,
    get,
    image_command,
    image_environment,
    instructions,
    running,
    succeeds,
)
from tests.servers import wait_for
from tests.support import PATIENCE_S, ROOT, free_port

pytestmark = pytest.mark.slow
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]


def test_compose_file_fits_its_schema():
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"]
    result = subprocess.run([*command, DEPLOY / "compose.yaml"], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


def test_images_are_pinned_ports_are_local_and_no_password_is_built_in():
    base = next(rest for word, rest in instructions() if word == "FROM")
    for image in [base, *(service["image"] for service in SERVICES.values() if "image" in service)]:
        assert re.search(r":\d+\.\d+\.\d+", image)
    for service in SERVICES.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        for name, value in service["environment"].items():
            assert not name.endswith(("PASSWORD", "TOKEN")) or re.fullmatch(r"\$\{\w+:\?.*\}", value)
    assert dict(instructions())["USER"] == "10001:10001"


def test_grafana_gets_the_files_and_variables_that_its_provisioning_names():
    grafana, provisioning = SERVICES["grafana"], DEPLOY / "grafana/provisioning"
    wanted = re.findall(r"\$\{(\w+)\}", (provisioning / "datasources/iesd.yaml").read_text())
    assert set(wanted) < set(grafana["environment"])
    mounts = {volume.split(":")[1]: DEPLOY / volume.split(":")[0] for volume in grafana["volumes"]}
    (provider,) = yaml.safe_load((provisioning / "dashboards/iesd.yaml").read_text())["providers"]
    folder, home = os.path.split(grafana["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"])
    assert folder == provider["options"]["path"]
    assert (mounts[folder] / home).exists()
    assert mounts["/etc/grafana/provisioning"] == provisioning


def test_up_makes_private_passwords_once(tmp_path):
    shutil.copy(DEPLOY / "up.sh", tmp_path)
    (tmp_path / "docker").write_text('#!/bin/sh\necho "$@" > called\n')
    (tmp_path / "docker").chmod(0o755)
    texts = []
    for _ in range(2):
        assert succeeds([tmp_path / "up.sh"], {"PATH": f"{tmp_path}:{os.environ['PATH']}"})
        texts.append((tmp_path / ".env").read_text())
    made = dict(line.split("=") for line in texts[0].split())
    assert set(made) == set(re.findall(r"\$\{(\w+):\?", (DEPLOY / "compose.yaml").read_text()))
    assert len({value for value in made.values() if len(value) == 48}) == 3
    assert texts[0] == texts[1]
    assert (tmp_path / ".env").stat().st_mode & 0o077 == 0
    assert (tmp_path / "called").read_text().startswith("compose up")


def test_compose_commands_give_a_living_site(influx, tmp_path):
    database, port = influx.new_database(), free_port()

    def container(name):
        environment = image_environment(tmp_path / name, port) | SERVICES[name]["environment"]
        environment |= {
            "IESD_STORE__URL": influx.url,
            "IESD_STORE__DATABASE": database,
            "IESD_STORE__TOKEN": "any-token",
        }
        words = [re.sub(r"\$\{\w+:-(\w+)\}", r"\1", word) for word in SERVICES[name]["command"]]
        words = [word.replace("/etc/iesd", str(ROOT / "config")) for word in words]
        return [*image_command("ENTRYPOINT"), *words], environment, tmp_path / f"{name}.log"

    def plant_is_healthy():
        assert plant.poll() is None, (tmp_path / "plant.log").read_text()
        check = SERVICES["plant"]["healthcheck"]["test"][1].replace("/var/lib/iesd", str(tmp_path / "plant"))
        return succeeds(["sh", "-c", check], None)

    assert SERVICES["iesd"]["depends_on"] == {"plant": {"condition": "service_healthy"}}
    health_check = image_command("HEALTHCHECK"), container("iesd")[1]
    with running(*container("plant")) as plant:
        wait_for(plant_is_healthy, "the plant", timeout_s=3 * PATIENCE_S)
        history = influx.query("SELECT * FROM carbon", database)
        assert len(history) >= 72
        assert not succeeds(*health_check)
        with running(*container("iesd")) as daemon:
            wait_for(lambda: "cycle complete" in (tmp_path / "iesd.log").read_text(), "the first cycle")
            assert succeeds(*health_check)
            assert json.loads(get(port, "/healthz"))["sites"]["park"]["source"] == "optimal"
            for _ in range(3):
                assert "Position on the ladder" in get(port)
            family = [psutil.Process(daemon.pid), *psutil.Process(daemon.pid).children(recursive=True)]
            assert sum(process.memory_info().rss for process in family) < 400e6
    assert (plant.returncode, daemon.returncode) == (0, 0)
    assert not list((tmp_path / "plant").glob("*/simulating"))
    booked = influx.query("SELECT * FROM carbon", database)
    assert booked[: len(history)] == [approx(row) for row in history]
    assert {later["time"] - row["time"] for row, later in pairwise(booked)} == {3600}
    assert "ledger_rebuilt" in (tmp_path / "iesd.log").read_text()


def test_kubernetes_secret_volume_is_read(tmp_path):
    workload, service = yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
    pod = workload["spec"]["template"]
    (container,) = pod["spec"]["containers"]
    assert service["spec"]["selector"] == pod["metadata"]["labels"]
    (variable,) = container["env"]
    assert variable["value"] in [mount["mountPath"] for mount in container["volumeMounts"]]
    # The kubelet lays a secret out as links into a dated folder.
    (tmp_path / "..2027_01_01").mkdir()
    (tmp_path / "..2027_01_01/iesd_store__token").write_text("from-a-secret")
    (tmp_path / "..data").symlink_to("..2027_01_01")
    (tmp_path / "iesd_store__token").symlink_to("..data/iesd_store__token")
    settings = load_settings(ROOT / "config/park.toml", Overrides([], {variable["name"]: str(tmp_path)}))
    assert settings.store.token.get_secret_value() == "from-a-secret"


def test_telegrafs_example_names_iesds_measurements():
    inputs = tomllib.loads((DEPLOY / "telegraf.conf").read_text())["inputs"]
    assert {metric["measurement"] for metric in inputs["modbus"][0]["metric"]} == {"telemetry"}
    assert inputs["file"][0]["name_override"] == "forecast"

"""The GitHub Actions workflow fits its schema and the rest of the repository. It is not run here."""

import re
import subprocess
import sys
import tomllib

import yaml

from tests.manual.checks import check_command
from tests.support import ROOT

WORKFLOW = ROOT / ".github/workflows/ci.yml"
JOBS = yaml.safe_load(WORKFLOW.read_text())["jobs"]


def test_it_fits_githubs_schema():
    command = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.github-workflows"]
    result = subprocess.run([*command, WORKFLOW], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


def test_it_runs_on_each_python_that_the_package_names():
    classifiers = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["classifiers"]
    named = re.findall(r"Python :: (3\.\d+)", "\n".join(classifiers))
    assert JOBS["tests"]["strategy"]["matrix"]["python"] == named


def test_its_scripts_are_valid_and_name_what_exists():
    scripts = [step["run"] for job in JOBS.values() for step in job["steps"] if "run" in step]
    assert {"bash .ci/run", "make test-database", "make test-grafana"} <= set(scripts)
    for script in scripts:
        assert subprocess.run(["bash", "-n"], input=script, text=True).returncode == 0
        check_command(script.split())


def test_it_tries_the_images_that_compose_deploys():
    services = yaml.safe_load((ROOT / "deploy/compose.yaml").read_text())["services"]
    tried = [f"influxdb:{row['influxdb']}" for row in JOBS["real-servers"]["strategy"]["matrix"]["include"]]
    assert services["influxdb"]["image"] in tried
    assert services["grafana"]["image"] in WORKFLOW.read_text()

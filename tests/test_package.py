"""The built wheel works by itself, and the model does not depend on the daemon."""

import os
import re
import subprocess
import sys
import zipfile

import pytest

from deploy.version import VERSION, outdated_files
from tests.support import ROOT


@pytest.mark.slow
def test_the_demo_runs_from_the_wheel_outside_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "installed")
    script = (
        "import daemon.cli, ies_model; print(daemon.__file__, ies_model.__file__); daemon.cli.main(['demo'])"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "installed")}
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert run.stdout.splitlines()[0].count(str(tmp_path / "installed")) == 2
    ending = r"generated.*Cost: [\d,]+ CNY\nEmissions: [\d.]+ t CO2, with 48 of 48 steps.*Ladder tier: -?\d"
    assert re.search(ending, run.stdout, re.DOTALL), run.stdout + run.stderr
    assert "49 of 49" in run.stderr
    assert (tmp_path / "iesd-demo.html").exists()
    command = [sys.executable, "-m", "daemon", "--version"]
    assert subprocess.check_output(command, cwd=tmp_path, env=environment, text=True) == f"iesd {VERSION}\n"


def test_the_deployment_files_name_the_packages_version():
    assert list(outdated_files()) == [], "run make docs"
    assert f"image: iesd:{VERSION} " in (ROOT / "deploy/kubernetes.yaml").read_text()


def test_the_model_never_imports_the_daemon():
    files = list((ROOT / "ies_model").rglob("*.py"))
    assert len(files) > 20
    assert [file for file in files if re.search(r"(?m)^\s*(from|import) daemon", file.read_text())] == []

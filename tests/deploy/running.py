"""Runs the commands of the deployment files on this machine."""

import json
import os
import re
import shlex
import subprocess
import sys
import urllib.request
from contextlib import contextmanager
from pathlib import Path

from tests.support import PATIENCE_S, ROOT

DEPLOY = ROOT / "deploy"
BIN = Path(sys.executable).parent


def instructions():
    """The Dockerfile, as pairs of a keyword and the rest."""
    lines = (DEPLOY / "Dockerfile").read_text().replace("\\\n", " ").splitlines()
    return [tuple(line.split(None, 1)) for line in lines if line and not line.startswith("#")]


def image_environment(state, port, bin_folder=BIN):
    """The image's variables, moved to a folder of the test's and to loopback."""
    variables = dict(shlex.split(rest)[0].split("=", 1) for word, rest in instructions() if word == "ENV")
    moved = {
        "PATH": f"{bin_folder}:{os.environ['PATH']}",
        "STATE_DIRECTORY": str(state),
        "IESD_SERVICE__HOST": "127.0.0.1",
        "IESD_SERVICE__PORT": str(port),
    }
    assert moved.keys() <= variables.keys()
    return variables | moved


def image_command(keyword):
    """The arguments of a Dockerfile instruction in exec form, such as ENTRYPOINT."""
    return json.loads(re.search(r"\[.*", dict(instructions())[keyword]).group())


def succeeds(command, environment):
    return subprocess.run(command, env=environment, capture_output=True).returncode == 0


@contextmanager
def running(command, environment, log):
    """Run a command in the background with its output in a log, and terminate it at the end."""
    with log.open("a") as output:
        process = subprocess.Popen(command, env=environment, stdout=output, stderr=output, cwd=log.parent)
    try:
        yield process
    finally:
        process.terminate()
        process.wait(PATIENCE_S)


def get(port, target="/"):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{port}{target}", timeout=PATIENCE_S) as answer:
        return answer.read().decode()

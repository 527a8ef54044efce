"""Helpers that tests of both packages share."""

import os
import shutil
import socket
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
REFERENCE = Path(os.environ.get("REFERENCE_DIR", ROOT.parent / "shared"))
# The longest wait for something that must happen. It only ends a broken test, so a busy machine fits in it.
PATIENCE_S = 300


def reference(relative):
    """A file of the third-party reference data, which the repository does not hold."""
    path = REFERENCE / relative
    if not path.exists():
        pytest.skip(f"third-party data {relative} is absent; set REFERENCE_DIR to its folder")
    return path


def program(name):
    """The path of an installed program. If it is missing, the test fails in CI and is skipped elsewhere."""
    if os.environ.get("NO_SERVERS"):
        pytest.skip("NO_SERVERS is set")
    found = shutil.which(name, path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
    if found is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{name} is not installed")
    return found


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]

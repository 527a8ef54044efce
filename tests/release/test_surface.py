"""Whatever a release had, every later one has. Never take a line out of a snapshot."""

from pathlib import Path

import pytest

from tests.release.surface import PARTS, entries

SNAPSHOTS = sorted(Path(__file__).parent.glob("*.txt"))
RUNS_THE_PRODUCT = ("json_fields", "ledger_fields", "served")


@pytest.mark.parametrize(
    "part",
    [pytest.param(part, marks=pytest.mark.slow) if part in RUNS_THE_PRODUCT else part for part in PARTS],
)
def test_nothing_released_has_gone(part, tmp_path):
    lines = [line for snapshot in SNAPSHOTS for line in snapshot.read_text().splitlines()]
    released = {line for line in lines if line.startswith(f"{part}: ")}
    assert released
    assert sorted(released - entries(part, tmp_path)) == []

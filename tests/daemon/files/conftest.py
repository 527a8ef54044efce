"""The fixture through which these tests read a file."""

import pytest

from daemon.files.options import ReadOptions
from daemon.files.reader import read_series


@pytest.fixture
def read(tmp_path):
    """Reads text or bytes as a file of a site in Berlin that uses `load` and `pv`."""

    def read(content, *, site_zone="Europe/Berlin", wanted=("load", "pv"), **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(path, timezone=site_zone, wanted=wanted, options=ReadOptions(**options))

    return read

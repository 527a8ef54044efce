"""The one reader for time-series files."""

import io
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from daemon.files.options import ReadOptions
from daemon.files.text import decode, read_bytes
from ies_model.errors import InputError


@dataclass(frozen=True)
class SeriesFile:
    frame: pd.DataFrame
    notes: list[str]


def read_series(
    path: Path,
    *,
    timezone: str,
    wanted: Collection[str],
    options: ReadOptions = ReadOptions(),  # noqa: B008
) -> SeriesFile:
    try:
        text, encoding = decode(read_bytes(path, 100), options.encoding)
        frame = pd.read_csv(io.StringIO(text), index_col=0).astype(float)
        index = pd.DatetimeIndex(pd.to_datetime(frame.index), name="time")
        frame.index = (index if index.tz else index.tz_localize(timezone)).tz_convert("UTC")
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    return SeriesFile(frame.sort_index(), [f"Read as {encoding} text."])

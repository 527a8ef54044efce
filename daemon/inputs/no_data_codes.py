"""Recognises the sentinel values, such as 65535 or -9999, that stand for "no data"."""

from functools import lru_cache

import numpy as np

from daemon.settings import Source
from ies_model.core.base import Array

# What registers and loggers show for "no data": the ends of 16 and 32 bits, at any usual scale, and nines.
REGISTER_ENDS = (2**15 - 1, -(2**15), 2**16 - 1, 2**31 - 1, -(2**31), 2**32 - 1)
NO_DATA = np.array(
    [
        *(end * 10.0**power for end in REGISTER_ENDS for power in range(-3, 4)),
        *(-999, -999.9, -9999, -99999, 99999, 999999),
    ]
)


def no_data(values: Array, source: Source | None = None) -> Array:
    """Which measured values are a code for "no data". Given their source, its scale is allowed for."""
    scale, offset = (source.scale, source.offset) if source and not source.counter else (1, 0)
    codes, smallest = _codes(scale, offset)
    found: Array = np.abs(values) >= smallest
    if found.any():
        found[found] = (np.abs(values[found, None] - codes) <= 1e-7 * np.abs(codes)).any(axis=1)
    return found


@lru_cache(256)
def _codes(scale: float, offset: float) -> tuple[Array, float]:
    """The codes as a source's scale and offset show them, and a size below which no value is one."""
    codes = np.union1d(NO_DATA, np.array(REGISTER_ENDS) * scale + offset)
    return codes, 0.99 * float(np.abs(codes[codes != 0]).min())

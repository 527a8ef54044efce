"""The values that stand for "no data"."""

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
    """Which measured values are a code for "no data". With their source, at whatever scale it has."""
    codes = NO_DATA
    if source and not source.counter:
        codes = np.append(codes, (np.array(REGISTER_ENDS) * source.scale + source.offset))
    large = np.flatnonzero(np.abs(values) >= 0.99 * np.abs(codes[codes != 0]).min())
    found = np.zeros(len(values), dtype=bool)
    found[large] = (np.abs(values[large, None] - codes) <= 1e-7 * np.abs(codes)).any(axis=1)
    return found

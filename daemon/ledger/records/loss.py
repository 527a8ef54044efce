"""The record of a data loss in the database, as after a restore from a backup."""

from typing import NamedTuple


class Loss(NamedTuple):
    """A span of steps that the database lost, and got back from a journal without their meter readings."""

    start: int
    end: int

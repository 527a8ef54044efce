"""The evidence of a step: its readings and setpoints, and the rules for when a new reading replaces one."""

import math
from collections.abc import Mapping
from typing import NamedTuple, Self

from pydantic import BaseModel

from daemon.ledger.records.issued import Issued
from ies_model.core.calendar import HOUR_S

NOISE = 1e-9  # of floating-point sums; a smaller difference, or share, is none


def is_same(one: float, other: float) -> bool:
    """Whether two amounts are equal but for floating-point noise."""
    return math.isclose(one, other, rel_tol=NOISE, abs_tol=NOISE)


def telemetry_key(device: str, quantity: str) -> str:
    return f"telemetry.{device}.{quantity}"


class StepReading(NamedTuple):
    """What the database holds now of one meter or series, over one step."""

    mean: float  # NaN without a valid sample
    is_whole: bool  # it covers the step, and is not suspect
    is_settled: bool  # no more data is expected
    reaches_back: bool  # the meter's samples begin before the step, so none of the step's has expired
    has_hole: bool  # samples are missing within the step


class Evidence(BaseModel):
    """All that is known of a step. It is stored as JSON, so a key never changes its meaning.

    Readings are means over the step, keyed like `telemetry.grid.import_kw` and `actual.pv`.
    """

    start: int
    end: int
    readings: dict[str, float] = {}
    partial: list[str] = []  # readings that cover only a part of the step, or are suspect
    unsettled: list[str] = []  # readings that count as whole, though more data may change them
    issued: Issued | None = None

    @property
    def hours(self) -> float:
        return (self.end - self.start) / HOUR_S

    def whole(self, key: str) -> float | None:
        """The reading, if it covers the step and is not suspect; else None."""
        return None if key in self.partial else self.readings.get(key)

    def _is_stronger(self, key: str, reading: StepReading, is_rebooking: bool, was_lost: bool) -> bool:
        """Whether what was booked for this key must stand against a new reading of it."""
        if key not in self.readings:
            return False
        if was_lost:  # a meter that is logged on change even seems whole without its lost readings
            was_awaited = key in self.partial or (key in self.unsettled and not reading.has_hole)
            return not (reading.is_whole and (was_awaited or is_rebooking))
        was_settled = key not in self.partial and key not in self.unsettled
        if not reading.reaches_back:
            return math.isnan(reading.mean) or (was_settled and not reading.is_whole)
        # More data may make a reading suspect. Less data withdraws it only when someone asks for that.
        return was_settled and not reading.is_whole and reading.has_hole and not is_rebooking

    def updated(self, found: Mapping[str, StepReading], *, is_rebooking: bool, was_lost: bool) -> Self:
        """A copy with the readings that were `found` in the database, where those are no weaker.

        `was_lost` says that the database lost this step, as in a restore from a backup.
        """
        readings, partial, unsettled = dict(self.readings), set(self.partial), set(self.unsettled)
        for key, reading in found.items():
            if self._is_stronger(key, reading, is_rebooking, was_lost):
                continue
            partial.discard(key)
            unsettled.discard(key)
            if math.isnan(reading.mean):
                readings.pop(key, None)
                continue
            if key not in readings or not is_same(readings[key], reading.mean):
                readings[key] = reading.mean
            if not reading.is_whole:
                partial.add(key)
            elif not reading.is_settled:
                unsettled.add(key)
        return self.model_copy(
            update={"readings": readings, "partial": sorted(partial), "unsettled": sorted(unsettled)}
        )

    def strengthened_by(self, other: "Evidence") -> Self:
        """A copy with those of `other`'s readings that this evidence lacks, or has only in part."""
        stronger = {
            key: StepReading(
                mean,
                is_whole=key not in other.partial,
                is_settled=key not in other.unsettled,
                reaches_back=True,
                has_hole=False,
            )
            for key, mean in other.readings.items()
            if key not in self.readings or (key in self.partial and key not in other.partial)
        }
        return self.updated(stronger, is_rebooking=False, was_lost=False)

    def differing(self, other: "Evidence") -> list[str]:
        """The keys of the readings in which the two differ."""
        keys = dict.fromkeys([*self.readings, *other.readings])
        return [
            key
            for key in keys
            if (self.readings.get(key), self.whole(key)) != (other.readings.get(key), other.whole(key))
        ]

    def renamed(self, keys: Mapping[str, str], devices: Mapping[str, str]) -> Self:
        """A copy with new keys for some readings, and new names for some devices in what was issued."""
        issued = self.issued
        if issued:
            quantities = {devices.get(name, name): values for name, values in issued.quantities.items()}
            issued = issued.model_copy(update={"quantities": quantities})
        return self.model_copy(
            update={
                "readings": {keys.get(key, key): value for key, value in self.readings.items()},
                "partial": sorted(keys.get(key, key) for key in self.partial),
                "unsettled": sorted(keys.get(key, key) for key in self.unsettled),
                "issued": issued,
            }
        )

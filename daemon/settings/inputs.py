"""The `[inputs]` table."""

from pydantic import Field

from ies_model.core.base import Strict


class InputSettings(Strict):
    """How old or incomplete the inputs may be, and how gaps in them are filled."""

    telemetry_max_age_minutes: float = Field(default=30, gt=0, le=10_000)
    """An older reading of a state of charge or a load is stale."""
    prediction_max_age_hours: float = Field(default=24, ge=0, le=10_000)
    """How long after its last reading a state of charge may be taken from the last plan."""
    interpolate_hours: float = Field(default=3, ge=0, le=48)
    """A gap in a forecast up to this long is interpolated."""
    history_days: int = Field(default=7, ge=1, le=60)
    """How much history is used to fill longer gaps."""
    late_meter_days: int = Field(default=7, ge=1, le=62)
    """How long the ledger waits for late meter data."""
    soc_tolerance: float = Field(default=0.1, ge=0, le=1)
    """The last good plan is dropped if a state of charge differs from it by more."""

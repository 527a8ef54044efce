"""The `[supervision]` table: setpoint tracking, monitoring passes and real-time balancing."""

from pydantic import Field

from ies_model.core.base import Amount, Fraction, Name, Strict


class Tolerances(Strict):
    """How closely a device must track its setpoints."""

    tolerance_share: Fraction = 0.1
    """How far a flow may be from its setpoint, as a share of its largest value."""
    tolerance_kw: Amount = 0
    """The same in kW. The larger of the two holds."""
    lag_minutes: float = Field(default=15, ge=0, le=60)
    """How long a device may take to follow a command; at most two thirds of a step."""
    level_tolerance: Fraction = 0.05
    """How far a state of charge may be from what the device's meters imply before it is suspect."""


class SupervisionSettings(Tolerances):
    """The default tolerances, and how the service watches and corrects the plant between cycles."""

    devices: dict[Name, Tolerances] = Field(default_factory=dict)
    first_pause_minutes: float = Field(default=60, gt=0, le=10_000)
    """How long plans stop relying on a device that missed its setpoint. It doubles with each failure."""
    longest_pause_hours: float = Field(default=24, gt=0, le=1000)
    """The longest such pause. After this long without a failure, the doubling starts afresh."""
    look_every_s: float = Field(default=20, ge=1, le=3600)
    """How often the service makes a monitoring pass, which may trigger a re-plan within the step."""
    replans_per_hour: int = Field(default=6, ge=0, le=60)
    """Most event-triggered re-plans in any hour. With 0 there are no monitoring passes."""

    regulate_every_s: float = Field(default=2, ge=0.2, le=60)
    """How often real-time balancing reads the meter, for a storage device with `regulation = "iesd"`."""
    meter_delay_s: float = Field(default=8, ge=0, le=120)
    """The longest time until the meter shows a new setpoint. Balancing waits that long between moves."""
    dead_band_share: Fraction = 0.01
    """A smaller change of power, as a share of the storage device's rating, is not issued."""

    def of(self, device: str) -> Tolerances:
        """A device's tolerances: the defaults, with any that are set for it."""
        specific = self.devices.get(device)
        return self.model_copy(update=specific.model_dump(exclude_unset=True)) if specific else self

"""The plant and its accounts at the start of a plan."""

from pydantic import Field

from ies_model.core.base import Amount, Fraction, Number, Strict


class Stuck(Strict):
    """A device that does not take commands: it has failed to follow, or an operator has it."""

    flows_kw: dict[str, Amount] = Field(default_factory=dict)
    """What it goes on doing, by field. Without any, it rests."""
    hours: Amount | None = None
    """For how long; the plan rounds it up to a step's end. Without it, throughout."""


class DeviceState(Strict):
    soc: Fraction | None = None
    """A store's level as a fraction of its capacity. Without it, `soc_final`."""
    on: bool = False
    """Whether a unit runs."""
    hours_in_state: Amount | None = None
    """How long it has been on or off. Without it, the unit is free to switch."""
    power_kw: Amount | None = None
    """A CHP's power, where its ramp starts."""
    heat_kw: Amount | None = None
    """A boiler's or heat pump's output, where its ramp starts."""
    input_kw: Amount | None = None
    """A converter's input, where its ramp starts."""
    in_service: bool = True
    """False after a trip: the device is left out of the whole plan."""
    stuck: Stuck | None = None
    """The plan takes it as it is, and the other devices make up for it."""
    peak_kw: Amount = 0
    """A supply's highest import so far in its demand charge's period."""
    owed_kwh: Number = 0
    """For `load_<carrier>`: shifted energy still to be repaid."""


class CarbonState(Strict):
    position_kg: Number = 0
    """Net position booked so far in this period."""
    rate_kg_per_hour: Number = 0
    """Net rate expected between the horizon's end and the period's."""


class CertificateState(Strict):
    position: Number = 0
    """Surplus booked so far in this period."""
    rate_per_hour: Number = 0
    """Surplus rate expected between the horizon's end and the period's."""


class State(Strict):
    devices: dict[str, DeviceState] = Field(default_factory=dict)
    carbon: CarbonState = CarbonState()
    certificates: CertificateState = CertificateState()

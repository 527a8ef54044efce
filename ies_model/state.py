"""The plant and its accounts at the start of a plan."""

import re
from typing import Any

from pydantic import ConfigDict, Field, ValidationError, model_validator
from pydantic_core import InitErrorDetails

from ies_model.core.base import Amount, Fraction, Number, Strict

# The keys of demand charges: a named charge's peak, an earlier month's peak, and a ratchet's unbilled month.
PEAK_KEY = re.compile(r"peak_kw\..+|(peak_\d+_back_kw|unbilled)(\..+)?")
# Those of energy blocks: the billing month's import so far, the recent mean, and the hours behind that mean.
BLOCK_KEYS = ("month_import_kwh", "mean_import_kw", "mean_import_hours")
ADDED_STATE_KEYS: set[str] = set()  # those of the device types that were registered from outside
MOST_LATER_USES = 16


class Stuck(Strict):
    """A device that does not take commands: it fails to track its setpoint, or is under manual control."""

    flows_kw: dict[str, Amount] = Field(default_factory=dict)
    """What it goes on doing, by field. Without any, it rests."""
    hours: Amount | None = None
    """For how long; the plan rounds it up to a step's end. Without it, throughout."""


class LaterUse(Strict):
    """An expected use of a bonus's budget, between the horizon's end and the end of the budget's period."""

    full_load_hours: Amount
    per_kwh: Amount
    """What each kWh of the budget earns in that use."""


class DeviceState(Strict):
    """The state of one device or load at the start of a plan. Each type reads only the keys that it needs."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Amount] = Field(init=False)  # of PEAK_KEY, BLOCK_KEYS and ADDED_STATE_KEYS

    soc: Fraction | None = None
    """A storage device's state of charge, as a fraction of its capacity. Without it, `soc_final`."""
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
    """Set if it takes no commands. The plan then takes it as it is, and the others make up for it."""
    capped: Stuck | None = None
    """Set if it gives less than it is asked to. Its `flows_kw` are then the most that the plan counts on."""
    extra_kw: Number = 0
    """For `load_<carrier>`: how far it is measured above its forecast. This is added in the first step."""
    peak_kw: Amount = 0
    """A supply's highest import so far in its demand charge's period."""
    owed_kwh: Number = 0
    """For `load_<carrier>`: shifted energy still to be repaid."""
    starts_today: Amount = 0
    """A unit's starts so far in the local day."""
    cycles_today: Amount = 0
    """A storage device's full cycles so far in the local day."""
    bonus_hours: Amount = 0
    """Full-load hours of a bonus's budget used so far in its period."""
    bonus_outlook: list[LaterUse] = Field(default=[], max_length=MOST_LATER_USES)
    """The uses that value what is left of that budget after the horizon. Without any, it has no value."""

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        """Refuses any extra key that is neither a tariff's nor a registered device type's."""
        if not isinstance(given, dict):
            return given
        unknown = [
            InitErrorDetails(type="extra_forbidden", loc=(key,), input=None)
            for key in given
            if key not in cls.model_fields
            and key not in ADDED_STATE_KEYS
            and key not in BLOCK_KEYS
            and not PEAK_KEY.fullmatch(str(key))
        ]
        if unknown:
            raise ValidationError.from_exception_data(cls.__name__, unknown, hide_input=True)
        return given

    def value(self, key: str, default: float = 0.0) -> float:
        """The number under a key, also one that a demand charge or a type of device adds."""
        found = getattr(self, key) if key in type(self).model_fields else (self.model_extra or {}).get(key)
        return default if found is None else float(found)


class CarbonState(Strict):
    """The net emissions of the present settlement period, outside the horizon."""

    position_kg: Number = 0
    """Net position booked so far in this period."""
    rate_kg_per_hour: Number = 0
    """Net rate expected between the horizon's end and the period's."""


class CertificateState(Strict):
    """The surplus of green certificates in the present settlement period, outside the horizon."""

    position: Number = 0
    """Surplus booked so far in this period."""
    rate_per_hour: Number = 0
    """Surplus rate expected between the horizon's end and the period's."""


class State(Strict):
    """The initial conditions of a plan: each device's state, and the carbon and certificate positions."""

    devices: dict[str, DeviceState] = Field(default_factory=dict)
    carbon: CarbonState = CarbonState()
    certificates: CertificateState = CertificateState()

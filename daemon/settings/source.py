"""Where an input is, in a database that has its own names and units."""

from typing import Self

from pydantic import Field, model_validator

from ies_model.core.base import Label, Number, Strict

CONDITIONS = ("in_service", "manual")  # telemetry that any device may have


class Source(Strict):
    measurement: Label
    """Where the values are."""
    field: Label = "value"
    """The field that holds them."""
    tags: dict[Label, Label] = Field(default_factory=dict)
    """Tags that pick one meter."""
    database: Label | None = None
    """Another database than the store's own."""
    retention_policy: Label | None = None
    """Another retention policy than the default."""
    scale: Number = 1
    """Multiplies each value: 0.001 turns W into kW, or Wh into kWh."""
    offset: Number = 0
    """Added after scaling."""
    percent: bool = False
    """The values run from 0 to 100, not from 0 to 1."""
    counter: bool = False
    """The values are a running total of kWh, which may be reset."""
    signed: bool = False
    """One meter shows both directions: after scaling, values below zero count as zero."""
    on_change: bool = False
    """A value is logged only when it changes, so it holds however old it is."""
    above: Number | None = None
    """Makes an on/off status of a power: 1 above this value, after scaling, else 0."""

    words: dict[Label, Number] = Field(default_factory=dict, max_length=100)
    """The number for each text, in any case, such as `{ AUTO = 0, HAND = 1 }`. It is scaled like others."""

    @property
    def is_own(self) -> bool:
        """Whether it is a place in iesd's own schema, where the tags name one meter by definition."""
        return self.measurement in ("forecast", "actual", "telemetry") and "site" in self.tags

    @model_validator(mode="after")
    def _counter_is_plain(self) -> Self:
        if self.counter and (self.percent or self.signed or self.above is not None or self.scale <= 0):
            raise ValueError("a counter takes a positive scale, and none of percent, signed and above")
        return self

"""Where an input is, in a database that has its own names and units."""

from typing import Annotated, Any, Self

from pydantic import (
    Field,
    SerializerFunctionWrapHandler,
    TypeAdapter,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    model_serializer,
    model_validator,
)

from ies_model.core.base import Label, Number, Strict


class Source(Strict):
    """Where one input's values are in the database, and how they are converted to iesd's units."""

    measurement: Label
    """Where the values are."""
    field: Label = "value"
    """The field that holds them."""
    tags: dict[Label, Label] = Field(default_factory=dict)
    """Tags that pick one meter."""
    database: Label | None = None
    """Another database than `store.database`."""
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
    def is_in_iesd_schema(self) -> bool:
        """Whether it is a place in iesd's own schema, where the tags name one meter by definition."""
        return self.measurement in ("forecast", "actual", "telemetry") and "site" in self.tags

    @property
    def meters(self) -> tuple["Source", ...]:
        """The places in the database that it reads."""
        return (self,)

    @property
    def kwh_per_count(self) -> float:
        return self.scale

    @model_serializer(mode="wrap")
    def _as_written(self, as_table: SerializerFunctionWrapHandler) -> Any:
        """Serialise a sum as the list of its parts, as a site file gives it."""
        return [part.model_dump() for part in self.parts] if isinstance(self, SourceSum) else as_table(self)

    @model_validator(mode="after")
    def _counter_is_plain(self) -> Self:
        if self.counter and (
            self.percent or self.signed or self.above is not None or self.kwh_per_count <= 0
        ):
            raise ValueError("a counter takes a positive scale, and none of percent, signed and above")
        return self


class Part(Source):
    """One meter of a sum."""

    at_most: Number | None = None
    """After scaling, a higher value counts as this, as for a layer of a tank that is hotter than full."""

    @property
    def kwh_per_count(self) -> float:
        """A counter with a scale below zero is subtracted."""
        return abs(self.scale)


class SourceSum(Source):
    """A derived meter. A site file gives it as the list of its parts."""

    parts: tuple[Part, ...]

    @property
    def meters(self) -> tuple[Source, ...]:
        return self.parts


Parts = Annotated[list[Part], Field(min_length=1, max_length=100)]


def _or_sum(given: Any, as_source: ValidatorFunctionWrapHandler) -> Any:
    """Validate a table as one source, and a list as the sum of its parts."""
    if not isinstance(given, list):
        return as_source(given)
    parts = TypeAdapter(Parts).validate_python(given)
    return SourceSum(
        measurement="several meters",
        parts=parts,
        on_change=all(part.on_change and not part.counter for part in parts),
    )


SourceOrSum = Annotated[Source, WrapValidator(_or_sum, json_schema_input_type=Source | Parts)]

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
    """Added to each value, after scaling."""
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
        """Serialise a sum as a site file gives it."""
        if not isinstance(self, SourceSum):
            return as_table(self)
        parts = [part.model_dump() for part in self.parts]
        if not self.signed and self.scale == 1:
            return parts
        return {"sum": parts, "scale": self.scale, "signed": self.signed}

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
    """A cap on the scaled value, as for a tank's layer that is hotter than full."""

    @property
    def kwh_per_count(self) -> float:
        """A counter with a scale below zero is subtracted."""
        return abs(self.scale)


class SourceSum(Source):
    """A derived meter. A site file gives it as the list of its parts, or as a `SumTable`."""

    parts: tuple[Part, ...]

    @property
    def meters(self) -> tuple[Source, ...]:
        return self.parts

    def is_opposite_of(self, other: "SourceSum") -> bool:
        """Whether it adds the same meters as another sum, each with the other sign."""
        if self.scale != other.scale or any(part.signed or part.at_most is not None for part in self.parts):
            return False
        opposites = [
            part.model_dump() | {"scale": -part.scale, "offset": -part.offset} for part in self.parts
        ]
        return opposites == [part.model_dump() for part in other.parts]


Parts = Annotated[list[Part], Field(min_length=1, max_length=100)]


class SumTable(Strict):
    """A sum with keys that apply to the whole."""

    sum: Parts
    """The parts."""
    scale: Number = 1
    """Multiplies the sum."""
    signed: bool = False
    """After adding and scaling, values below zero count as zero. So the phases of a meter are netted."""


def _or_sum(given: Any, as_source: ValidatorFunctionWrapHandler) -> Any:
    """Validate a table as one source, and a list or a table with `sum` as the sum of its parts."""
    if isinstance(given, list):
        table = SumTable(sum=TypeAdapter(Parts).validate_python(given))
    elif isinstance(given, dict) and "sum" in given:
        table = SumTable.model_validate(given)
    else:
        return as_source(given)
    return SourceSum(
        measurement="several meters",
        parts=tuple(table.sum),
        scale=table.scale,
        signed=table.signed,
        on_change=all(part.on_change and not part.counter for part in table.sum),
    )


SourceOrSum = Annotated[Source, WrapValidator(_or_sum, json_schema_input_type=Source | Parts | SumTable)]

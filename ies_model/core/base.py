"""The types that all settings and results are made of."""

import math
import unicodedata
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

Array = NDArray[Any]
Fields = dict[str, Array]  # one component's fields, such as `power_kw`, each with a value for each step
StepFields = dict[str, float]  # the same for a single step
PlanStatus = Literal["optimal", "near_optimal", "time_limit"]

LARGEST = 1e12  # beyond this a number is a sensor's error code, and the solver loses its accuracy
NEGLIGIBLE = 1e-3  # kW or kWh: above the solver's tolerance, below what any meter shows


class Strict(BaseModel):
    """The base of all settings: an immutable model that refuses unknown keys and non-finite numbers.

    Its errors never echo a value, which may be a secret.
    """

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        hide_input_in_errors=True,
        use_attribute_docstrings=True,
        validate_by_name=True,
    )


def _printable(name: str) -> str:
    # InfluxDB alters tags that hold control characters or backslashes, so they would not read back.
    has_control = any(unicodedata.category(letter) in ("Cc", "Cs", "Zl", "Zp") for letter in name)
    if has_control or "\\" in name or name != name.strip():
        raise ValueError("a name may hold no backslash, control character or outer space")
    return name


def _lower_case(name: str) -> str:
    # Environment variables arrive lower-cased, and would otherwise make a second device.
    if name != name.lower():
        raise ValueError(f"write the name in lower case: {name.lower()}")
    return name


def _whole_number(value: Any) -> Any:
    return int(value) if isinstance(value, str) and value.isdigit() else value


WholeNumber = BeforeValidator(_whole_number)  # for a choice of numbers, which --set gives as text
Label = Annotated[str, Field(min_length=1, max_length=100), AfterValidator(_printable)]
Name = Annotated[Label, AfterValidator(_lower_case)]
Carrier = Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]*$", max_length=40)]
Number = Annotated[float, Field(ge=-LARGEST, le=LARGEST)]
Amount = Annotated[float, Field(ge=0, le=LARGEST)]
Positive = Annotated[float, Field(gt=0, le=LARGEST)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Efficiency = Annotated[float, Field(ge=0.01, le=1)]


def after(first: float, values: Array) -> Array:
    """Each step's previous value, with `first` before the first step."""
    return np.concatenate(([first], values[:-1]))


def outside(values: Array, low: Array | float, high: Array | float) -> Array:
    """How far each value lies outside its range; zero inside it."""
    return np.maximum(np.maximum(low - values, values - high), 0)


def clip(value: float, low: float, high: float) -> float:
    """Limits a value to a range. Unlike min and max, it gives NaN if any argument is unknown (NaN)."""
    if math.isnan(value) or math.isnan(low) or math.isnan(high):
        return math.nan
    return float(min(max(value, low), high))

"""The `[series.<name>]` tables."""

from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Discriminator, Field, Tag, model_validator

from daemon.settings.source import SourceOrSum
from ies_model.core.base import Array, Label, Number, Strict
from ies_model.core.signals import Series
from ies_model.site import Site

OVER_RATED = 1.2  # at a cloud's edge, panels give more than their rating


def _forecast_kind(value: Any) -> str:
    return "<word>" if isinstance(value, str) else "<source>"


class SeriesSettings(Strict):
    """Where one series' forecast and measured values come from, and which values are possible."""

    forecast: Annotated[
        Annotated[Literal["provided", "builtin"], Tag("<word>")] | Annotated[SourceOrSum, Tag("<source>")],
        Discriminator(_forecast_kind),
    ] = "provided"
    """`provided` reads the `forecast` measurement, a source reads another, and with `builtin` iesd forecasts
    it."""
    actual: SourceOrSum | None = None
    """Where its measured values are, if not in the `actual` measurement."""
    regressors: list[Label] = Field(default=[], max_length=20)
    """Other series that help to forecast it, such as temperature."""
    published_at: str | None = Field(default=None, pattern=r"^([01]\d|2[0-3]):[0-5]\d$")
    """The local time, such as `"13:00"`, at which the next day's values come out. A backtest waits for it."""
    min: Number | None = None
    """The lowest valid value, before a key's `scale`. A lower one counts as missing."""
    max: Number | None = None
    """The highest valid value, likewise."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min ({self.min:g}) is above max ({self.max:g}); swap them")
        return self

    def allows(self, values: Array) -> Array:
        """Which of the values are within `min` and `max`."""
        low = -np.inf if self.min is None else self.min
        high = np.inf if self.max is None else self.max
        return np.asarray((values >= low) & (values <= high))


def over_ratings(site: Site, name: str, values: Array) -> dict[str, Array]:
    """For each renewable that has a rating and follows the series, the values that it cannot reach."""
    return {
        key: signal.scaled(values) > OVER_RATED * generator.rated_kw
        for key, device in site.devices.items()
        if (generator := device.weather_driven) and generator.rated_kw
        if isinstance(signal := generator.available_kw, Series) and signal.series == name
    }

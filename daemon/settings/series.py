"""The `[series.<name>]` tables."""

from typing import Annotated, Any, Literal

from pydantic import Discriminator, Field, Tag

from daemon.settings.source import Source
from ies_model.core.base import Label, Strict


def _forecast_kind(value: Any) -> str:
    return "<word>" if isinstance(value, str) else "<source>"


class SeriesSettings(Strict):
    forecast: Annotated[
        Annotated[Literal["provided", "builtin"], Tag("<word>")] | Annotated[Source, Tag("<source>")],
        Discriminator(_forecast_kind),
    ] = "provided"
    """`provided` reads the `forecast` measurement and a source elsewhere; `builtin` has iesd make it."""
    actual: Source | None = None
    """Where its measured values are, if not in the `actual` measurement."""
    regressors: list[Label] = Field(default=[], max_length=20)
    """Other series that help to forecast it, such as temperature."""

"""The `[notify]` table, which says who is told of alarms."""

from typing import Literal

from pydantic import Field, SecretStr, field_validator

from ies_model.core.base import Strict
from ies_model.events import Priority


class NotifySettings(Strict):
    """Where alarms and their clearing are sent, and how often."""

    urls: list[SecretStr] = Field(default=[], max_length=20)
    """Apprise addresses, such as `mailtos://…`, `ntfys://…` or `json://…`. They need the `notify` extra."""
    lowest_priority: Literal["low", "high", "critical"] = "high"
    """Lower alarms are not sent. With `low`, a low warning becomes an alarm after an hour."""
    repeat_minutes: float = Field(default=30, ge=0, le=10_000)
    """How often a critical alarm is sent again until it is acknowledged. With 0 it is sent once."""
    messages_per_hour: int = Field(default=20, ge=1, le=3600)
    """The rate limit of each address. Alarms that must wait go with the next message."""
    ping_url: SecretStr | None = None
    """An HTTP address that is requested after each cycle, so that a monitor notices a dead service."""

    @field_validator("ping_url")
    @classmethod
    def _is_http(cls, url: SecretStr | None) -> SecretStr | None:
        if url is not None and not url.get_secret_value().startswith(("http://", "https://")):
            raise ValueError('write it like "https://monitor.example.com/ping/abc"')
        return url

    @property
    def lowest(self) -> Priority:
        return Priority[self.lowest_priority.upper()]

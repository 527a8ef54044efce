"""The `[store]` table, which says where the site's database is."""

from typing import Self
from urllib.parse import urlsplit

from pydantic import Field, FilePath, SecretStr, field_validator, model_validator

from ies_model.core.base import Label, Strict


class StoreSettings(Strict):
    """The connection to the site's database: InfluxDB, or else a local SQLite file."""

    url: str | None = None
    """InfluxDB's address. Without it, the database is SQLite under `state_dir`."""
    database: Label = "iesd"
    """The database, or on InfluxDB 2 the bucket. It is created if the user may do that."""
    token: SecretStr | None = None
    """An InfluxDB 2 token."""
    username: str | None = None
    """An InfluxDB 1 user."""
    password: SecretStr | None = None
    """The password of that InfluxDB user."""
    ca_file: FilePath | None = None
    """Certificate of a private CA, in PEM. TLS is always verified."""
    timeout_s: float = Field(default=10, gt=0, le=600)
    """Longest wait for one request."""
    retries: int = Field(default=2, ge=0, le=10)
    """Retries of a request after a temporary failure."""

    @field_validator("url")
    @classmethod
    def _plain_address(cls, url: str | None) -> str | None:
        if url is None:
            return None
        if "@" in url or "?" in url:
            raise ValueError("keep credentials out of the address; use store.username and store.password")
        try:
            parts = urlsplit(url)
            valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except ValueError:
            valid = False
        if not valid:
            raise ValueError('write it like "http://127.0.0.1:8086"')
        return url.rstrip("/")

    @model_validator(mode="after")
    def _one_way_to_sign_in(self) -> Self:
        if (self.username is None) != (self.password is None):
            raise ValueError("give both username and password, or neither")
        if self.token and self.username:
            raise ValueError("give either token, or username and password")
        for secret in (self.token, self.password):
            if secret and not secret.get_secret_value().isprintable():
                raise ValueError("the token or password holds a control character, such as a line end")
        return self

"""The tables of the links to the plant."""

from pydantic import Field, FilePath, SecretStr

from ies_model.core.base import Label, Strict


class MqttSettings(Strict):
    host: Label
    """The broker. With this table, setpoints are published to it as well as written to the store."""
    port: int = Field(default=1883, ge=1, le=65535)
    """Its port."""
    topic_prefix: Label = Field(default="iesd", pattern="^[^#+]+$")
    """Topics are `<prefix>/<site>/setpoint/<device>` and `<prefix>/<site>/status`."""
    username: str | None = None
    """A user of the broker."""
    password: SecretStr | None = None
    """That user's password."""
    tls: bool = False
    """Connect with TLS, which is always verified."""
    ca_file: FilePath | None = None
    """Certificate of a private CA, in PEM. It turns TLS on."""

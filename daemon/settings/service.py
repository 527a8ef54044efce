"""The `[service]` table."""

from pydantic import Field

from ies_model.core.base import Label, Strict


class ServiceSettings(Strict):
    """The service's HTTP address and solver workers, which all its sites share."""

    host: Label = "127.0.0.1"
    """Address of the status page, `/healthz` and `/metrics`. It speaks plain HTTP."""
    port: int = Field(default=9469, ge=0, le=65535)
    """Their port; 0 turns them off."""
    workers: int | None = Field(default=None, ge=1, le=1024)
    """Solves that run at once. Without it, one for each core."""
    dask_address: Label | None = None
    """An existing Dask scheduler to solve on, in place of local processes."""

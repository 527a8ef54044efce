"""A time that a user gives in the site's zone."""

from datetime import datetime

from ies_model.errors import InputError
from ies_model.site import Site


def epoch_of(time: datetime, site: Site) -> int:
    """The time in epoch seconds. Without an offset it is local, and refused if the clocks change then."""
    if time.tzinfo is None:
        time = time.replace(tzinfo=site.zone)
        if time.utcoffset() != time.replace(fold=1).utcoffset():
            raise InputError(f"the clocks change at {time:%Y-%m-%d %H:%M} in {site.timezone}; add the offset")
    return int(time.timestamp())

"""Recognises a device across an edit of the site file that changed its name."""

import hashlib
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ies_model.site import Site


class Identity(NamedTuple):
    """What identifies a device apart from its name."""

    kind: str  # its type and carrier
    settings: str  # a digest of all its keys


def identities(site: Site) -> dict[str, Identity]:
    return {
        name: Identity(
            f"{device.type} {getattr(device, 'carrier', '')}".strip(),
            hashlib.sha256(device.model_dump_json().encode()).hexdigest()[:8],
        )
        for name, device in site.devices.items()
    }


Match = Callable[[Identity | None, Identity], bool]
MATCHES: list[Match] = [  # the strictest first
    lambda old, new: old == new,
    lambda old, new: old is None or old.kind == new.kind,  # an entry without terms has no identities
]


def new_names(before: Mapping[str, Identity | None], after: Mapping[str, Identity]) -> dict[str, str]:
    """Maps each name that has gone to the new one with the same keys, else the first new one of its kind."""
    found: dict[str, str] = {}
    for matches in MATCHES:
        for old in (name for name in before if name not in after and name not in found):
            free = (name for name in after if name not in before and name not in found.values())
            if new := next((name for name in free if matches(before[old], after[name])), None):
                found[old] = new
    return found

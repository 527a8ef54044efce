"""`net_kw`: both flows of a storage device or supply as one number, positive when it gives to the site."""

from collections.abc import Mapping
from typing import NamedTuple

from daemon.settings.source import Source, SourceSum
from ies_model.devices.component import Component

NET_KW = "net_kw"


class Directions(NamedTuple):
    """The two fields that `net_kw` stands for."""

    giving: str
    taking: str

    def split(self, net_kw: float) -> dict[str, float]:
        return {self.giving: max(0.0, net_kw), self.taking: max(0.0, -net_kw)}

    def split_source(self, source: Source) -> dict[str, Source]:
        """A signed source for each direction."""
        opposite = {"scale": -source.scale, "offset": -source.offset}
        return {
            self.giving: source.model_copy(update={"signed": True}),
            self.taking: source.model_copy(update={"signed": True, **opposite}),
        }


OF_STORAGE = Directions("discharge_kw", "charge_kw")
OF_SUPPLY = Directions("import_kw", "export_kw")


def directions_of(component: Component | None) -> Directions | None:
    """None for a component that has no `net_kw`."""
    if component and component.storage:
        return OF_STORAGE
    return OF_SUPPLY if component and component.connection else None


def field_value(fields: Mapping[str, float], field: str) -> float | None:
    """One field of a setpoint, or None if it is absent. `net_kw` needs both of its directions."""
    if field == NET_KW:
        for giving, taking in (OF_STORAGE, OF_SUPPLY):
            if giving in fields and taking in fields:
                return fields[giving] - fields[taking]
    return fields.get(field)


def sources_by_direction(key: str, sources: dict[str, Source], directions: Directions) -> dict[str, Source]:
    """A device's mapped fields, with a signed source for each direction in place of a net one."""
    giving, taking = (sources.get(field) for field in directions)
    if net := sources.get(NET_KW):
        if giving or taking:
            raise ValueError(f"{key}.{NET_KW}: it stands for {' and '.join(directions)}; remove those, or it")
        if net.counter or net.signed or net.above is not None:
            raise ValueError(
                f"{key}.{NET_KW}: it is a power of either sign; remove counter, signed and above"
            )
        others = {field: source for field, source in sources.items() if field != NET_KW}
        return others | directions.split_source(net)
    if isinstance(giving, SourceSum) and isinstance(taking, SourceSum) and giving.is_opposite_of(taking):
        return sources | directions.split_source(giving)  # one of the two is always below zero
    return sources

"""The kinds of fault that a run may meet, and how they are drawn from a seed."""

import random
from collections.abc import Callable, Sequence
from typing import NamedTuple

from daemon.settings import Settings
from ies_model.core.calendar import HOUR_S, MINUTE_S, iso
from ies_model.devices.component import ACTIVATION, Role

HEALTHY_SHARE = 0.1  # of the runs have no fault
MOST_FAULTS = 5  # at about the same time
BURST_EVERY_S = 8 * HOUR_S  # a longer run has several such bursts
SHORTEST_S, LONGEST_S = 45, 2 * HOUR_S


class Fault(NamedTuple):
    """One thing that goes wrong, and is right again from `end` on."""

    kind: str  # a key of `KINDS`
    target: str  # a device, `device.field`, a carrier, a link or a series; empty for the site
    start: int
    end: int
    size: float = 0  # its kind says of what

    @property
    def device(self) -> str:
        """For a fault of a device or a meter, the device."""
        return self.target.rpartition(".")[0] if self.kind == "meter_field_missing" else self.target

    @property
    def what(self) -> str:
        return KINDS[self.kind].text.format(target=self.target, size=self.size)

    def __str__(self) -> str:
        return f"{self.what}, {iso(self.start)} to {iso(self.end)}"

    def to_dict(self) -> dict[str, str | float]:
        span = {"from": iso(self.start), "to": iso(self.end)}
        return {"kind": self.kind, "target": self.target, "size": self.size, "what": self.what, **span}


class FaultKind(NamedTuple):
    """How a kind of fault is drawn and described."""

    group: str
    text: str
    targets: Callable[[Settings], Sequence[str]]
    sizes: Sequence[float] = (0,)
    is_instant: bool = False


def _whole_site(_: Settings) -> list[str]:
    return [""]


def _commanded(site: Settings) -> list[str]:
    return [name for name, device in site.devices.items() if device.dispatchable or device.storage]


def _switching(site: Settings) -> list[str]:
    return [name for name, device in site.devices.items() if device.switches]


def _grid_meters(site: Settings) -> list[str]:
    return list(site.supplies("electricity"))


def _meters(site: Settings) -> list[str]:
    """The grid's comes up as often as all others together, since most hangs on it."""
    others = [name for name in site.devices if name not in _grid_meters(site)]
    return [*others, *_grid_meters(site) * max(len(others), 1)]


def _two_way_meters(site: Settings) -> list[str]:
    return [*site.storages, *_grid_meters(site) * 2]


def _meter_fields(site: Settings) -> list[str]:
    names = [*_commanded(site), *_grid_meters(site) * 2]
    fields = [f"{name}.{field}" for name in names for field in site.devices[name].fields]
    return fields + [f"{name}.{ACTIVATION}" for name in _activatable(site)]


def _burners(site: Settings) -> list[str]:
    """The boilers and heat pumps that have no on/off status."""
    return [
        name
        for name, device in site.devices.items()
        if not device.switches and any(device.role(carrier) == Role.BACKUP for carrier in site.carriers)
    ]


def _loads(site: Settings) -> list[str]:
    return [*site.loads, *(carrier for carrier in site.loads if carrier == "electricity")]


def _bought_loads(site: Settings) -> list[str]:
    return [carrier for carrier in site.loads if carrier == "electricity" and site.supplies(carrier)]


def _outage_prone(site: Settings) -> list[str]:
    """The supplies whose loss a reserve covers."""
    return [name for name in site.connections if name in site.held_reserves.covered]


def _activatable(site: Settings) -> list[str]:
    """The storage devices that keep a reserve which is sold."""
    return [name for name in site.storages if name in site.held_reserves.sellers]


def _links(site: Settings) -> list[str]:
    return [*site.links, "mqtt"] if site.mqtt else list(site.links)


def _writing_buses(site: Settings) -> list[str]:
    return [name for name, link in site.buses.items() if link.write]


def _buses_that_keep_setpoints(site: Settings) -> list[str]:
    """The links that count on the device to keep a setpoint: written on change, or into a priority slot."""
    return [
        name
        for name, link in site.buses.items()
        if any(point.on_change or link.has_priorities for point in link.written.values())
    ]


def _provided_series(site: Settings) -> list[str]:
    return [name for name in site.series if site.of_series(name).forecast != "builtin"]


def _site_with_operators(site: Settings) -> list[str]:
    return [""] if site.operators else []


def _addresses(site: Settings) -> list[str]:
    return [url.get_secret_value() for url in site.notify.urls]


KINDS = {
    "meter_frozen": FaultKind("meter", "the meter of {target} freezes", _meters),
    "meter_late": FaultKind("meter", "the meter of {target} is {size:g} s late", _meters, (12, 20, 45)),
    "meter_reversed": FaultKind("meter", "the meter of {target} is reversed", _two_way_meters),
    "meter_zero": FaultKind("meter", "the meter of {target} drops to zero", _meters),
    "meter_scaled": FaultKind(
        "meter", "the meter of {target} shows {size:g} times the truth", _meters, (0.1, 0.5, 2, 3)
    ),
    "meter_slow": FaultKind(
        "meter", "the meter of {target} updates every {size:g} s", _meters, (20, 60, 300)
    ),
    "meter_missing": FaultKind("meter", "the meter of {target} is silent", _meters),
    "meter_field_missing": FaultKind("meter", "{target} is not reported", _meter_fields),
    "soc_offset": FaultKind(
        "meter", "the SoC of {target} reads off by {size:+g}", lambda site: list(site.storages), (-0.3, 0.3)
    ),
    "trip": FaultKind("device", "{target} trips", _commanded),
    "failed_start": FaultKind("device", "{target} fails to start", _switching),
    "manual": FaultKind("device", "{target} is in manual", _commanded),
    "derated": FaultKind("device", "{target} is derated to {size:.0%}", _commanded, (0.3, 0.6)),
    "ignores_commands": FaultKind("device", "{target} ignores commands", _commanded),
    "burner_cycles": FaultKind(
        "habit", "the burner of {target} rests {size:.0%} of the time", _burners, (0.15, 0.25)
    ),
    "load_step": FaultKind("load", "the {target} load steps by {size:+.0%}", _loads, (-0.6, -0.3, 0.3, 0.6)),
    "overload": FaultKind(
        "load", "the {target} load rises to {size:g} times the import limit", _bought_loads, (1.05, 1.3, 2.2)
    ),
    "link_down": FaultKind("link", "the link {target} is down", _links),
    "link_hangs": FaultKind("link", "the link {target} hangs", _links),
    "link_loses_writes": FaultKind("link", "the link {target} loses writes", _writing_buses),
    "link_delays_writes": FaultKind(
        "link", "the link {target} delays writes by {size:g} s", _writing_buses, (5, 20)
    ),
    "plc_resets": FaultKind(
        "link", "the device on {target} loses its setpoints", _buses_that_keep_setpoints, is_instant=True
    ),
    "database_down": FaultKind("database", "the database is down", _whole_site),
    "database_slow": FaultKind(
        "database", "the database takes {size:g} s to answer", _whole_site, (2, 6, 30)
    ),
    "database_restored": FaultKind(
        "database", "the database goes back to a backup of the start", _whole_site
    ),
    "feed_stops": FaultKind("feed", "the forecast of {target} stops", _provided_series),
    "feed_nonsense": FaultKind(
        "feed", "the forecast of {target} is {size:g} times the truth", _provided_series, (0, -1, 3, 1000)
    ),
    "kill": FaultKind("service", "the service is killed", _whole_site),
    "restart": FaultKind("service", "the service restarts", _whole_site, is_instant=True),
    "reload": FaultKind("service", "the site file is reloaded", _whole_site, is_instant=True),
    "step_change": FaultKind("service", "the step is changed to {size:g} minutes", _whole_site, (15, 30, 60)),
    "clock_step": FaultKind(
        "service", "the host's clock is off by {size:+g} s", _whole_site, (-4000, -300, 300, 4000)
    ),
    "second_service": FaultKind("service", "a second service runs the site", _whole_site),
    "override_off": FaultKind("operator", "an operator holds {target} off", _commanded),
    "override_on": FaultKind("operator", "an operator holds {target} on", _switching),
    "hand_over": FaultKind("operator", "an operator hands the plant to local control", _site_with_operators),
    "outage": FaultKind("grid", "{target} fails without notice", _outage_prone),
    "activation": FaultKind(
        "grid", "{size:+.0%} of the reserve of {target} is activated", _activatable, (-1, -0.5, 0.5, 1)
    ),
    "address_hangs": FaultKind("notification", "notification {target} hangs", _addresses),
}


def draw_faults(site: Settings, seed: int, start: int, end: int) -> list[Fault]:
    """Bursts of faults that overlap. Each burst leaves time after it, in which the site must recover."""
    numbers = random.Random(f"{seed} faults")
    if numbers.random() < HEALTHY_SHARE:
        return []
    possible = [name for name, kind in KINDS.items() if kind.targets(site)]
    groups = list(dict.fromkeys(KINDS[name].group for name in possible))
    bursts = max((end - start) // BURST_EVERY_S, 1)
    span_s = (end - start) // bursts
    faults: list[Fault] = []
    for burst_start in range(start, start + bursts * span_s, span_s):
        centre = burst_start + round(span_s * numbers.uniform(0.1, 0.3))
        for _ in range(numbers.randint(1, MOST_FAULTS)):
            # Half by group and half by kind, so that neither the many meter faults nor a rare group prevails.
            group = numbers.choice(groups) if numbers.random() < 0.5 else None
            name = numbers.choice([name for name in possible if group in (None, KINDS[name].group)])
            fault = _draw(site, name, numbers, centre, earliest=burst_start + MINUTE_S, longest_s=span_s // 3)
            if not any(_excludes(fault, other) for other in faults):
                faults.append(fault)
    return sorted(faults, key=lambda fault: fault.start)


def _draw(
    site: Settings, name: str, numbers: random.Random, centre: int, earliest: int, longest_s: int
) -> Fault:
    kind = KINDS[name]
    longest_s = max(min(longest_s, LONGEST_S), SHORTEST_S)
    # The square root favours long faults, since many show only after a step.
    lasts_s = (
        1 if kind.is_instant else round(SHORTEST_S * (longest_s / SHORTEST_S) ** numbers.random() ** 0.5)
    )
    start = max(centre - round(lasts_s * numbers.random() / 2) + numbers.randint(-120, 120), earliest)
    return Fault(name, numbers.choice(kind.targets(site)), start, start + lasts_s, numbers.choice(kind.sizes))


def _excludes(one: Fault, other: Fault) -> bool:
    """Whether two faults would set the same thing at the same time."""
    group = KINDS[one.kind].group
    is_alike = one.kind == other.kind or (group == KINDS[other.kind].group and group in ("operator", "feed"))
    return is_alike and one.target == other.target and one.start < other.end and other.start < one.end

"""A reserve as a site file describes it, and the claims that it makes on devices."""

from collections.abc import Mapping
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from ies_model.core.base import Array, Carrier, Name, Strict
from ies_model.core.signals import AmountSignal, Signal, within
from ies_model.core.varying import HIGHEST
from ies_model.core.window import Window
from ies_model.devices.device import Device

UP, DOWN = 1, -1  # up puts more into the carrier, or takes less from it
DIRECTION_NAMES = {UP: "up", DOWN: "down"}
START_TOLERANCE = 0.01  # of the capacity. A plan starts from a measured SoC, which is no more exact than this

RequirementSignal = Annotated[Signal, within(0, binding=HIGHEST)]


class Reserve(Strict):
    """Headroom that some devices keep together in every step."""

    carrier: Carrier
    """The reserve's carrier."""
    devices: list[Name] = Field(default=[], max_length=100)
    """The devices that keep it. By default, those of `covers`."""
    up_kw: RequirementSignal = 0
    """How much more they must be able to give."""
    down_kw: RequirementSignal = 0
    """How much less they must be able to give, or more to take."""
    covers: list[Name] = Field(default=[], max_length=100)
    """If any one of these devices fails, the others must be able to replace its output."""
    standby: list[Name] = Field(default=[], max_length=100)
    """Units that count while they are off, since they start in time."""
    hours: float = Field(default=1, ge=0, le=1000)
    """How long storage must be able to deliver it."""
    power_factor: float = Field(default=1, ge=1, le=10)
    """The kW of a storage device's power that each kW of reserve takes up, such as 1.25."""
    price_up_per_kw_hour: AmountSignal = 0
    """Income for each kW of `up_kw` and each hour."""
    price_down_per_kw_hour: AmountSignal = 0
    """Income for each kW of `down_kw` and each hour."""

    @model_validator(mode="after")
    def _asks_for_something(self) -> Self:
        if not self.directions:
            raise ValueError("give up_kw, down_kw or covers")
        if not self.holders:
            raise ValueError("nothing keeps it; list some devices")
        for key in ("devices", "covers", "standby"):
            names = getattr(self, key)
            if twice := [name for name in names if names.count(name) > 1]:
                raise ValueError(f"{key} lists {twice[0]} twice; remove one")
        if len(self.holders) == 1 and self.holders[0] in self.covers:
            raise ValueError(f"nothing else can replace {self.holders[0]}; list more devices")
        return self

    @property
    def holders(self) -> list[str]:
        """The devices whose headroom counts."""
        return list(dict.fromkeys([*(self.devices or self.covers), *self.standby]))

    @property
    def directions(self) -> list[int]:
        return [*([UP] if self.up_kw or self.covers else []), *([DOWN] if self.down_kw else [])]

    @property
    def is_sold(self) -> bool:
        return bool(self.price_up_per_kw_hour or self.price_down_per_kw_hour)

    def asked_kw(self, direction: int) -> Signal:
        return self.up_kw if direction == UP else self.down_kw

    def covered(self, direction: int) -> list[str]:
        """The devices whose failure asks for headroom in this direction."""
        return self.covers if direction == UP else []

    def passes_the_meter(self, direction: int, devices: Mapping[str, Device]) -> bool:
        """Whether the supplies need room for it. Upward reserve that is not sold serves the site itself."""
        has_supply = any(devices[name].connection for name in self.holders)
        return bool(self.asked_kw(direction)) and not has_supply and (direction == DOWN or self.is_sold)

    def income_per_hour(self, window: Window) -> Array:
        """What it earns while it is kept."""
        up = window.values(self.up_kw) * window.values(self.price_up_per_kw_hour)
        return np.asarray(up + window.values(self.down_kw) * window.values(self.price_down_per_kw_hour))

    def check(self, key: str, devices: Mapping[str, Device]) -> None:
        """Raises ValueError if it lists a device that cannot play its part."""
        on_carrier = [
            name
            for name, device in devices.items()
            if any(link.account == self.carrier for link in device.links(1))
        ]
        if not on_carrier:
            raise ValueError(f"{key}.carrier: no device gives or takes {self.carrier}; correct it")
        able = [name for name in on_carrier if devices[name].has_headroom]
        lists = {
            "covers": (on_carrier, f"is no device on {self.carrier}"),
            "standby": (
                [name for name in able if devices[name].dispatchable],
                f"is no unit on {self.carrier}",
            ),
            "devices": (able, f"cannot keep a reserve of {self.carrier}"),
        }
        for part, (allowed, complaint) in lists.items():
            for name in self.holders if part == "devices" else getattr(self, part):
                if name not in allowed:
                    advice = f"use {', '.join(allowed)}" if allowed else "remove it"
                    raise ValueError(f"{key}.{part}: {name} {complaint}; {advice}")


class Claim(NamedTuple):
    """One reserve's call on one device, in one direction. What the device keeps for it is its *share*."""

    reserve: str
    direction: int
    device: str
    carrier: str
    pool: tuple[str, int]  # the device, and the way that it must move. Claims on one pool compete
    power_factor: float
    hours: float
    is_standby: bool  # the unit counts while it is off
    must_go_on: bool  # after a failure a storage device must also go on with what it gave before


def claims_of(reserves: Mapping[str, Reserve], devices: Mapping[str, Device]) -> list[Claim]:
    """Every claim of these reserves, in their order."""
    claims = []
    for name, reserve in reserves.items():
        for direction in reserve.directions:
            for holder in reserve.holders:
                device = devices[holder]
                move = -direction if device.input_carrier == reserve.carrier else direction
                claim = Claim(
                    name,
                    direction,
                    holder,
                    reserve.carrier,
                    pool=(holder, move),
                    power_factor=reserve.power_factor if device.storage else 1.0,
                    hours=reserve.hours,
                    is_standby=holder in reserve.standby and device.switches,
                    must_go_on=bool(device.storage and reserve.covered(direction)),
                )
                claims.append(claim)
    return claims


def utmost_kw(claim: Claim, device: Device, window: Window) -> Array:
    """The furthest that the device's flow can go in the claim's direction, counted in that direction."""
    lowest_kw, highest_kw = device.flow_range_kw(claim.carrier, window)
    return highest_kw if claim.direction == UP else -lowest_kw


def span_kw(claim: Claim, device: Device, window: Window) -> Array:
    """The width of the device's range on the claim's carrier. It converts between a unit's carriers."""
    lowest_kw, highest_kw = device.flow_range_kw(claim.carrier, window)
    width_kw = np.where(highest_kw > lowest_kw, highest_kw - lowest_kw, np.abs(highest_kw))
    return np.where(width_kw > 0, width_kw, 1.0)

"""One storage device in a carrier's loop: what is planned for it, what it was sent, and what reached it."""

import math
from collections.abc import Mapping

from daemon.control.gate import SocState
from daemon.inputs.activation import ActivationReports
from daemon.inputs.commands import HANDOVER_S
from daemon.inputs.observation import Observation
from daemon.links.site import Links
from daemon.settings import Settings
from ies_model.core.calendar import HOUR_S
from ies_model.core.window import Window
from ies_model.devices.balancing import ExchangeLimits, Stock
from ies_model.devices.energy_storage import FLOWS, EnergyStorage
from ies_model.events import Code, Event
from ies_model.planning.held_back import FreeRange

CAPPED_S = 900  # how long a device that gave less than asked is not asked for more
SOC_SLACK = 0.005  # so that a plan which ends on an SoC limit is not cut short by noise


def net_kw(fields: Mapping[str, float]) -> float:
    """A storage setpoint as one power: its discharge, or below zero its charge."""
    return fields.get("discharge_kw", 0.0) - fields.get("charge_kw", 0.0)


class Member:
    """Planned, sent and delivered powers are three different things, and this keeps them apart."""

    def __init__(self, name: str, storage: EnergyStorage, delivered_kw: float) -> None:
        """`delivered_kw` is what the device is taken to do before the first receipt."""
        self.name, self.storage = name, storage
        self.planned_kw = self.sent_kw = self.delivered_kw = delivered_kw
        self.delivered_at = -math.inf  # when the delivered power last changed
        self.is_commanded = False  # else the plan leaves it to local control
        self.is_reachable = True
        self._reached_at: float | None = None
        self._limits: ExchangeLimits | None = None
        self._soc, self._soc_at, self._soc_limits = math.nan, 0.0, (0.0, 1.0)
        self._range_kw = -math.inf, math.inf  # that the reserves leave
        self._caps_kw, self._capped_at, self._cap_reason = (math.inf, math.inf), -math.inf, ""

    def adopt(self, command: dict[str, float], window: Window, free: FreeRange) -> None:
        """Take a new decision's setpoint. `window` is the device's view."""
        self.planned_kw, self.is_commanded = net_kw(command), "discharge_kw" in command
        self._limits = ExchangeLimits.of(command) if self.storage.regulation == "iesd" else None
        lowest, highest = (float(limit[0]) for limit in self.storage.soc_limits(window))
        end = command.get("soc", lowest)  # to serve a load, a plan may go below the lowest
        lowest, highest = max(lowest, free.soc_min), min(highest, max(free.soc_max, end))
        self._soc_limits = min(lowest, end) - SOC_SLACK, highest + SOC_SLACK
        self._range_kw = (
            min(free.discharge_min_kw, self.planned_kw),
            max(free.discharge_max_kw, self.planned_kw),
        )

    def set_soc(self, soc: float | None, at: float) -> None:
        self._soc, self._soc_at = math.nan if soc is None else soc, at

    def follow_delivery(self, links: Links, now: float) -> None:
        """Take the latest receipt, and carry the SoC forward by the power that was delivered."""
        if now > self._soc_at and self.delivered_kw:
            stock = self.storage.stock(self._soc, (now - self._soc_at) / HOUR_S)
            self._soc -= self.delivered_kw / (stock.given_kw if self.delivered_kw > 0 else stock.taken_kw)
        self._soc_at = now
        self.is_reachable = links.is_delivering(self.name)
        delivered_kw = self.delivered_kw
        if self.is_reachable or self._reached_at is None:
            self._reached_at = now
        if self.is_reachable and (receipt := links.receipt(self.name)):
            delivered_kw = net_kw(receipt.setpoint.fields)
        elif now - self._reached_at > 0.75 * HANDOVER_S:  # its watchdog is about to make it idle
            delivered_kw = 0.0
        if delivered_kw != self.delivered_kw or self.delivered_at > now:
            self.delivered_kw, self.delivered_at = delivered_kw, now

    def measured_kw(self, settings: Settings, observation: Observation, since: float) -> float | None:
        """What its own meters show less any activation, if they have been read since a time."""
        readings = {field: observation.of(self.name, field) for field in FLOWS}
        if all(len(times) and times[-1] >= since for times, _, _ in readings.values()):
            metered_kw = net_kw({field: float(values[-1]) for field, (_, values, _) in readings.items()})
            activation_kw = ActivationReports(settings, self.name).at(
                observation, readings[FLOWS[0]].times[-1:]
            )
            return None if math.isnan(activation_kw[0]) else metered_kw - float(activation_kw[0])
        return None

    @property
    def is_on_its_way(self) -> bool:
        return self.is_reachable and self.sent_kw != self.delivered_kw

    @property
    def soc_state(self) -> SocState:
        return SocState(self._soc, *self._soc_limits, self._range_kw)

    def stock(self, seconds: float) -> Stock:
        return self.storage.stock(self._soc, seconds / HOUR_S)

    def limits(self, now: float) -> ExchangeLimits | None:
        """The exchange limits that it is to hold. None if it is not to balance, or cannot."""
        if not (self._limits and self.is_reachable) or math.isnan(self._soc):
            return None
        if not self._is_capped(now):
            return self._limits
        return self._limits._replace(
            charge_limit_kw=min(self._limits.charge_limit_kw, self._caps_kw[0]),
            discharge_limit_kw=min(self._limits.discharge_limit_kw, self._caps_kw[1]),
        )

    def base_kw(self, now: float) -> float:
        """Its power unless balancing asks for another. One that cannot be reached stays as it is."""
        if not self.is_reachable and self._limits:
            return self.delivered_kw
        return self.within_caps(self.planned_kw, now)

    def within_caps(self, power_kw: float, now: float) -> float:
        """What it is expected to make of a setpoint."""
        if self._is_capped(now):
            return min(max(power_kw, -self._caps_kw[0]), self._caps_kw[1])
        return power_kw

    def cap(self, measured_kw: float, now: float) -> None:
        """Note that it gives `measured_kw` and not what was delivered. It is then asked for no more."""
        charge_kw, discharge_kw = self._caps_kw if self._is_capped(now) else (math.inf, math.inf)
        if 0 <= measured_kw / (self.delivered_kw or math.nan) < 1:
            if self.delivered_kw < 0:
                charge_kw = -measured_kw
            else:
                discharge_kw = measured_kw
        else:  # it does something else altogether
            charge_kw = discharge_kw = 0
        self._caps_kw, self._capped_at = (charge_kw, discharge_kw), now
        self._cap_reason = f"gives {measured_kw:.0f} kW, against a setpoint of {self.delivered_kw:.0f}"

    def _is_capped(self, now: float) -> bool:
        return 0 <= now - self._capped_at < CAPPED_S

    def events(self, now: float) -> list[Event]:
        if self._is_capped(now):
            return [Event(Code.NOT_FOLLOWING, f"{self.name} {self._cap_reason}", self.name)]
        return []

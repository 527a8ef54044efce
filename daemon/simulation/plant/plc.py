"""How a simulated plant gets its setpoints: from a PLC's registers, or from points with an expiry."""

import math
from collections.abc import Mapping
from typing import Any

from daemon.database.base import Database, Query
from daemon.links.base import Bus
from daemon.links.bus import read_value
from daemon.settings import Settings
from daemon.settings.links import BusSettings
from daemon.simulation.plant.whole_steps import metered_names
from ies_model.core.base import StepFields
from ies_model.operation import Step

WATCHDOG_S = 120  # as the manual asks of a PLC; also how long a plant keeps an expired setpoint


class Plc:
    """A PLC as the manual asks: a watchdog on the heartbeat, and local control for an absent field."""

    def __init__(self, link: BusSettings[Any], registers: Bus, watchdog_s: float = WATCHDOG_S) -> None:
        self.link, self._registers, self._watchdog_s = link, registers, watchdog_s
        self._heartbeat = 0.0
        self._fed_at = -math.inf

    def setpoints(self, written_at: float, now: float) -> Step:
        """The setpoints in the registers. There are none once the watchdog has run out.

        `written_at` is when any register was last written. Without a heartbeat, that feeds the watchdog.
        """
        heartbeat = self._registers.read(self.link.heartbeat) if self.link.heartbeat else written_at
        if heartbeat != self._heartbeat:
            self._heartbeat, self._fed_at = heartbeat, written_at
        if now - self._fed_at > self._watchdog_s:
            return {}
        setpoints: Step = {}
        for (name, field), point in self.link.written.items():
            if (value := read_value(self._registers, point)) is not None:
                setpoints.setdefault(name, {})[field] = value
        return setpoints


def stored_setpoints(settings: Settings, database: Database, now: int) -> Step:
    """Each component's newest setpoint that is not dated in the future, with its `valid_until`."""
    keys = [
        (name, field)
        for name in metered_names(settings)
        for field in (*settings.components[name].setpoint_fields, "valid_until")
    ]
    queries = [
        Query("setpoint", field, {"site": settings.name, "device": name}, None, now + 1, "last")
        for name, field in keys
    ]
    last = {key: series[0][-1] for key, series in zip(keys, database.read(queries), strict=True) if series}
    setpoints: Step = {}
    for (name, field), (time, value) in last.items():
        if time == last.get((name, "valid_until"), [None])[0]:  # never a field of an older point
            setpoints.setdefault(name, {})[field] = float(value)
    return setpoints


def unexpired(setpoints: Mapping[str, StepFields], now: float, handover_s: float) -> Step:
    """Those that are valid, or that expired less than `handover_s` ago."""
    return {name: fields for name, fields in setpoints.items() if now < fields["valid_until"] + handover_s}

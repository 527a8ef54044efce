"""A simulated plant behind the PLCs that a site's Modbus links name."""

import math

import structlog

from daemon.database.base import Database, Points
from daemon.settings import Settings
from daemon.settings.links import ModbusLink
from daemon.simulation.fast import FastPlant
from daemon.simulation.plc import Plc
from ies_model.operation import Step
from ies_model.state import State

log = structlog.get_logger(__name__)


class WiredPlant(FastPlant):
    """It takes its setpoints from registers alone. What a link polls is in no other way in the store."""

    def __init__(
        self,
        settings: Settings,
        database: Database,
        start: int,
        state: State,
        late_s: int,
        step_kw: float,
        watchdog_s: float,
    ) -> None:
        super().__init__(settings, database, start, state, late_s, step_kw)
        self._plcs = [
            Plc(link, watchdog_s) for link in settings.links.values() if isinstance(link, ModbusLink)
        ]
        self._listens = False

    def advance(self, now: int) -> bool:
        is_delivered = super().advance(now)
        if not self._listens:  # only now do the registers show the plant
            for plc in self._plcs:
                plc.listen()
                log.info("PLC listening", port=plc.link.port)
            self._listens = True
        return is_delivered

    def _read_setpoints(self, minute: int) -> Step:
        """A device that no link writes has none, and so is under local control."""
        setpoints: Step = {name: {"valid_until": math.inf} for name in self._names}
        commanded = [plc.setpoints() for plc in self._plcs if plc.link.write]
        for from_plc in commanded:
            if from_plc is None:
                return {}
            for name, fields in from_plc.items():
                setpoints[name] |= fields
        return setpoints if commanded else {}

    def _telemetry(self, device: str, times: list[int], fields: dict[str, float]) -> Points:
        for plc in self._plcs:
            plc.show(device, fields)
        polled = {field for plc in self._plcs for field in plc.link.read.get(device, {}) if self._listens}
        return super()._telemetry(
            device, times, {key: value for key, value in fields.items() if key not in polled}
        )

    def close(self) -> None:
        for plc in self._plcs:
            plc.close()

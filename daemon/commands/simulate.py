"""`iesd simulate`: plays a site's plant and forecast service, for `iesd run` to control.

It first runs the real cycle over `--history-days` of generated series, and logs `history done`. Start the
service after that. From then on it follows the setpoints in the database, and writes readings and forecasts.
Without valid setpoints the plant is under local control. After a restart it goes on from its last readings.

With a Modbus or BACnet link it plays the PLC, and setpoints come only from there. A series that has a feed is
left to the feed, so use `--history-days 0` then.

To keep real data safe, it refuses a site with mapped meters, or with inputs that it did not write itself.
"""

import logging
import signal
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing

import structlog

from daemon import logs
from daemon.commands.common import settings_of
from daemon.database import open_database
from daemon.links.site import check_installed
from daemon.settings import Settings
from daemon.settings.bacnet import BacnetLink
from daemon.settings.links import ModbusLink
from daemon.simulation.history import fill_history
from daemon.simulation.plant.plc_server import PlcServer
from daemon.simulation.real_time import DELAY_S, RealTimeRun
from ies_model.core.base import LARGEST
from ies_model.core.calendar import MINUTE_S, iso
from ies_model.errors import InputError

log = structlog.get_logger(__name__)
MOST_DAYS = 62
TICK_S = 0.25
ALIVE = "simulating"  # a file in the site's state folder, touched with each report that is delivered


def _plc_servers(settings: Settings) -> Iterator[PlcServer]:
    """A server for each Modbus or BACnet link. Each is imported late, since it needs its extra."""
    for link in settings.links.values():
        if isinstance(link, ModbusLink):
            check_installed(settings)
            from daemon.simulation.plant.modbus_server import ModbusServer

            yield ModbusServer(settings, link)
        elif isinstance(link, BacnetLink):
            check_installed(settings)
            from daemon.simulation.plant.bacnet_server import BacnetServer

            yield BacnetServer(link)


def main(arguments: Namespace) -> int:
    if not 0 <= arguments.history_days <= MOST_DAYS:
        raise InputError(f"--history-days is {arguments.history_days}; give 0 to {MOST_DAYS}")
    if not 0 <= arguments.meter_late_s <= MINUTE_S or not 0 <= arguments.load_step_kw <= LARGEST:
        raise InputError("give --meter-late-s from 0 to 60, and --load-step-kw from 0 up")
    if not 0 < arguments.watchdog_s <= LARGEST:
        raise InputError("give --watchdog-s above 0")
    settings = settings_of(arguments)
    signals: list[int] = []
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda received, _: signals.append(received))
    logs.configure(site=settings.name)
    # Filling in the history would log a line for each step.
    logging.getLogger("daemon.control.cycle").setLevel(logging.WARNING)
    alive = settings.folder / ALIVE
    alive.parent.mkdir(parents=True, exist_ok=True)
    alive.unlink(missing_ok=True)
    with closing(open_database(settings)) as database, ExitStack() as plcs:
        start, state = fill_history(settings, database, arguments.history_days, lambda: bool(signals))
        servers = [plcs.enter_context(closing(server)) for server in _plc_servers(settings)]
        run = RealTimeRun(
            settings,
            database,
            start,
            state,
            meter_late_s=arguments.meter_late_s,
            load_step_kw=arguments.load_step_kw,
            servers=servers,
            watchdog_s=arguments.watchdog_s,
        )
        log.info("history done", until=iso(start))
        last_interval = None
        while not signals:
            now = int(time.time())
            interval = now if run.plays_seconds else (now - DELAY_S) // MINUTE_S
            if interval != last_interval and run.advance(now):
                alive.touch()
            last_interval = interval
            time.sleep(TICK_S)
    alive.unlink(missing_ok=True)
    log.info("plant stopped")
    return 0

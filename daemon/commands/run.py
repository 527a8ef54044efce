"""`iesd run`: the service, or one cycle of it."""

import os
import resource
import signal
import sys
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from datetime import datetime

import structlog

from daemon import logs
from daemon.commands.common import epoch
from daemon.commands.systemd_unit import overrides_for
from daemon.control.clock import is_on_clock
from daemon.service.fleet import Fleet
from daemon.service.runner import Runner
from daemon.settings import Settings
from daemon.settings.site_file import Overrides
from ies_model.core.calendar import iso
from ies_model.errors import InputError

log = structlog.get_logger(__name__)


def main(arguments: Namespace) -> int:
    if arguments.at and not arguments.once:
        raise InputError("--at is for a single cycle; add --once")
    if not arguments.once:  # until the service sets its own handlers
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    _allow_many_open_files()
    is_single = len(arguments.sites) == 1
    overrides = overrides_for(arguments.sites[0], arguments.set) if is_single else Overrides(arguments.set)
    # Workers inherit the environment and the arguments, either of which may hold a password.
    for name in overrides.variables:
        os.environ.pop(name, None)
    del sys.argv[1:]

    def is_now(settings: Settings) -> bool:
        return arguments.at is None or is_on_clock(settings, epoch(arguments.at, settings))

    with closing(Fleet(arguments.sites, overrides, reaches_plant=is_now)) as fleet:
        if is_single:
            (runner,) = fleet.runners.values()
            logs.configure(site=runner.settings.name)
        if arguments.once:
            return _once(fleet, arguments.at)
        from daemon.service.scheduler import Service

        Service(fleet).run()
    return 0


def _allow_many_open_files() -> None:
    """Raise the soft limit, which is often 1024, to the hard one. Each site keeps a dozen files open."""
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):  # macOS refuses an unlimited one
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))


def _once(fleet: Fleet, at: datetime | None) -> int:
    """Run one cycle of each site, side by side, and return the exit code."""

    def cycle(runner: Runner) -> bool:
        now = epoch(at, runner.settings)
        if not is_on_clock(runner.settings, now) and runner.rehearse_if_live():
            log.warning(
                "a service runs this site, so nothing of this cycle is stored", site=runner.settings.name
            )
        with fleet.admitted():
            outcome = runner.run_cycle(now)
        if outcome:
            line = f"{runner.settings.name} {iso(outcome.start)} {outcome.status} {outcome.decision.source}\n"
            sys.stdout.write(line)
        elif runner.is_standby():
            print(f"iesd: another service runs {runner.settings.name}, so no cycle was run", file=sys.stderr)
        return outcome is not None

    with ThreadPoolExecutor(len(fleet.runners)) as threads:
        completed = list(threads.map(cycle, fleet.runners.values()))
    if fleet.refused:
        return 2
    return 0 if all(completed) else 1

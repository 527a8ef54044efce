"""`iesd run`: the service, or one cycle of it."""

import os
import signal
import sys
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import datetime

from daemon import logs
from daemon.commands.common import epoch
from daemon.service.fleet import Fleet, Runner
from daemon.settings.site_file import Overrides
from ies_model.core.calendar import iso
from ies_model.errors import InputError


def main(arguments: Namespace) -> int:
    if arguments.at and not arguments.once:
        raise InputError("--at is for a single cycle; add --once")
    if not arguments.once:  # until the service sets its own handlers
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    overrides = Overrides(arguments.set)
    # Workers inherit the environment and the arguments, either of which may hold a password.
    for name in overrides.variables:
        del os.environ[name]
    del sys.argv[1:]
    with closing(Fleet(arguments.sites, overrides)) as fleet:
        if len(arguments.sites) == 1:
            logs.configure(site=next(iter(fleet.runners.values())).settings.name)
        if arguments.once:
            return _once(fleet, arguments.at)
        from daemon.service.scheduler import Service

        Service(fleet).run()
    return 0


def _once(fleet: Fleet, at: datetime | None) -> int:
    def cycle(runner: Runner) -> bool:
        outcome = runner.run_cycle(epoch(at, runner.settings))
        if outcome:
            line = f"{runner.settings.name} {iso(outcome.start)} {outcome.status} {outcome.decision.source}\n"
            sys.stdout.write(line)
        return outcome is not None

    with ThreadPoolExecutor(len(fleet.runners)) as threads:
        completed = list(threads.map(cycle, fleet.runners.values()))
    return 2 if fleet.refused else 0 if all(completed) else 1

"""Writes the dumps of a release: python -m tests.daemon.formats.dump tests/daemon/formats/NUMBER

The site is the small one with a two-hour horizon, after three steps from T0:

- The first step was booked from its setpoints, corrected by a late meter to 130 kg, sealed, and then
  rebooked to 90 kg.
- The second step was not metered.
- The CHP is held off until T0 + 6 h.
- On SQLite the database could not be written in the last cycle, so its points wait in the journal.
"""

import json
import shutil
import sqlite3
import sys
import tempfile
from contextlib import closing, nullcontext
from pathlib import Path
from unittest import mock

import time_machine

from daemon.cli import main
from daemon.control.operator_overrides import read_operator_overrides, with_operator_overrides
from daemon.database.base import DatabaseError
from ies_model.core.calendar import iso
from tests.daemon.rig import HOUR, SMALL, T0, Rig, on_influx
from tests.servers import Influx


def play(rig, *, last_cycle_is_stored):
    """Runs the three steps that this module's docstring describes."""

    def command(name, *arguments):
        assert main([name, str(SMALL), *arguments, *rig.flags]) == 0

    def cycle(now):
        clock.move_to(now)
        rig.run(now)

    with time_machine.travel(T0, tick=False) as clock:
        rig.steady(hours=8)
        for now in (T0, T0 + HOUR):
            rig.ready(now)
            cycle(now)
        rig.meter(T0, gas=400)
        cycle(T0 + HOUR + 600)
        command("close", "--until", iso(T0 + HOUR))
        rig.meter(T0, gas=200)
        command("rebook", "--from", iso(T0), "--to", iso(T0 + HOUR), "--reason", "the gas meter read double")
        command("hold", "chp", "off", "--until", iso(T0 + 6 * HOUR))
        rig.cycle.settings = with_operator_overrides(rig.settings, read_operator_overrides(rig.settings))
        rig.ready(T0 + 2 * HOUR)
        failing = mock.patch.object(rig.database, "write", side_effect=DatabaseError("it is down"))
        with nullcontext() if last_cycle_is_stored else failing:
            cycle(T0 + 2 * HOUR)
    rig.close()


def sql_of(path):
    with closing(sqlite3.connect(path)) as database:
        lines = list(database.iterdump())
        for key in ("application_id", "user_version"):
            lines.append(f"PRAGMA {key} = {database.execute(f'PRAGMA {key}').fetchone()[0]};")
    return "\n".join(lines) + "\n"


def line_protocol_of(server, database):
    for measurement in (row["name"] for row in server.query("SHOW MEASUREMENTS", database)):
        tag_keys = [row["tagKey"] for row in server.query(f'SHOW TAG KEYS FROM "{measurement}"', database)]
        for row in server.query(f'SELECT * FROM "{measurement}" GROUP BY *', database):
            time = row.pop("time")
            tags = [f"{key}={value}" for key in tag_keys if (value := row.pop(key))]
            fields = [f"{key}={json.dumps(value)}" for key, value in row.items() if value is not None]
            yield f"{','.join([measurement, *tags])} {','.join(fields)} {time}\n"


def write_dumps(target, scratch):
    target.mkdir()
    rig = Rig(scratch / "sqlite", "horizon.hours=2")
    play(rig, last_cycle_is_stored=False)
    for name in ("state", "store"):
        (target / f"{name}.sql").write_text(sql_of(rig.settings.folder / f"{name}.sqlite"))
    shutil.copy(rig.settings.folder / "holds.json", target)
    with Influx(scratch) as server:
        rig = Rig(scratch / "influx", "horizon.hours=2", *on_influx(server))
        play(rig, last_cycle_is_stored=True)
        (target / "influx.lp").write_text("".join(line_protocol_of(server, rig.settings.store.database)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write_dumps(Path(sys.argv[1]), Path(folder))

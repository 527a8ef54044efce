"""The guide's commands, against an InfluxDB, a feed and a PLC of the test's own."""

import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

from tests.daemon.feeds.web import Web, energy_charts
from tests.support import PATIENCE_S, ROOT, free_port

DAY = 86400


@pytest.mark.slow
def test_the_guides_commands_lead_from_init_to_a_plcs_register(influx, tmp_path):
    script = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs/guide.md").read_text(), re.DOTALL))
    database, log, began = influx.new_database(), tmp_path / "log", time.localtime()
    with (
        Web(energy_charts(int(time.time()) // DAY * DAY - DAY, [61.5] * 96, 3600)) as web,
        log.open("w") as output,
    ):
        replacements = {
            '"http://127.0.0.1:8086"': f'"{influx.url}"\ndatabase = "{database}"',
            "provider = ": f'url = "{web.url}"\nprovider = ',
            "--port 5020": f"--port {free_port()}",
        }
        for written, ours in replacements.items():
            assert written in script
            script = script.replace(written, ours)
        environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
        shell = subprocess.Popen(
            ["bash", "-ec", script],
            cwd=tmp_path,
            env=environment,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        try:
            assert shell.wait(4 * PATIENCE_S) == 0, log.read_text()
        finally:
            with suppress(ProcessLookupError):  # the simulated plant, if a command failed
                os.killpg(shell.pid, signal.SIGKILL)
    printed = log.read_text()
    assert re.findall(r"(?m)^(works|trial) \S+ \w+ (?:near_)?optimal$", printed) == ["works", "trial"]
    assert f"plan from {time.strftime('%Y-%m-%d', began)} 00:00" in printed
    assert "The demand charge is that of a whole billing period" in printed
    assert (tmp_path / "plan.html").exists()
    assert re.search(r"(?m)^write.chp.on +ok +holding \d+ uint16 +1$", printed)
    assert re.search(r"(?m)^heartbeat +ok +holding 0 uint16 +1$", printed)
    assert re.search(r"used: (near_)?optimal", printed)
    assert re.search(r"(?m)^prices +ok +electricity_price +\S+ \S+ +\S+ \S+ *$", printed)
    assert "electricity_price=61.5" in printed
    assert "Every kind of request works." in printed
    assert (
        len(
            influx.query(
                "SELECT value FROM actual WHERE site = 'works' AND \"series\" = 'heat_load'", database
            )
        )
        > 300
    )

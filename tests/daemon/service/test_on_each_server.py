"""The whole service, on each kind of InfluxDB server."""

import json

import pytest

from ies_model.core.calendar import iso
from tests.daemon.rig import HOUR, SMALL, T0, on_influx
from tests.daemon.running import service

STEPS = [T0 + hour * HOUR for hour in range(4)]


@pytest.mark.slow
def test_every_setpoint_plan_and_ledger_entry_is_stored(any_influx, make_rig, cli, tmp_path):
    """A start in mid-step and an override each replace a setpoint, which takes a DELETE."""
    rig = make_rig(*on_influx(any_influx))
    rig.journal.close()
    rig.steady()
    rig.report(T0 + 1190, "battery", soc=0.5)  # and no status of the CHP
    with service(tmp_path, T0 + 1200, SMALL, *rig.flags) as running:
        running.wait("cycle complete")
        assert rig.stored("setpoint", "on", device="chp") == {}
        assert list(rig.stored("setpoint", "heat_kw", device="boiler")) == [T0]
        for start in STEPS[1:]:
            rig.meter(start - HOUR)
            rig.report(
                start - 5, "battery", soc=rig.stored("setpoint", "soc", device="battery")[start - HOUR]
            )
            rig.report(start - 5, "chp", on=0)
            running.set_clock(start - 1)
            running.wait("cycle complete", cycle=iso(start))
        assert rig.stored("setpoint", "on", device="chp")[STEPS[-1]] == 1
        hold = {"chp": {"on": False, "from": iso(STEPS[-1]), "until": iso(STEPS[-1] + HOUR)}}
        (rig.settings.folder / "holds.json").write_text(json.dumps(hold))
        running.wait("cycle complete", trigger="a hold was set or released")
        assert not any(line["event"] in ("store_unwritable", "batch_set_aside") for line in running.lines())

    for device in rig.settings.devices:
        assert list(rig.stored("setpoint", "source", device=device)) == STEPS
    assert rig.stored("setpoint", "on", device="chp")[STEPS[-1]] == 0
    assert list(rig.stored("cycle", "status")) == STEPS
    planned_steps = range(STEPS[1], STEPS[-1] + 6 * HOUR, HOUR)  # the first step ran on the fallback
    assert list(rig.stored("plan", "import_kw", device="grid")) == list(planned_steps)
    assert rig.stored("carbon", "emitted_kg") == dict.fromkeys(STEPS[:-1], 90)
    assert list(rig.stored("ledger", "entry")) == STEPS[:-1]
    assert cli("ledger", SMALL, "--verify", *rig.flags)[0] == 0

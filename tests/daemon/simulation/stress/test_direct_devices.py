"""A site with signed setpoints, writes on change and BACnet priorities, on the virtual clock."""

from tests.daemon.simulation.stress.scenes import fault, staged
from tests.support import ROOT

SITE = ROOT / "tests/cases/direct-devices.toml"


def slots(stage):
    return {place for place, _ in stage.wiring.registers["building"].numbers}


def test_a_signed_setpoint_holds_the_import_limit_by_a_signed_meter():
    with staged([fault("overload", "electricity", 1.3, start_s=60)], site=SITE) as stage:
        assert max(stage.run_to(180)[-30:]) < 408
        assert stage.setpoint("battery", "discharge_kw") > 0


def test_a_device_that_loses_its_setpoints_gets_them_again_at_once():
    resets = [fault("plc_resets", link, start_s=61, end_s=62) for link in ("inverter", "building")]
    with staged(resets, site=SITE) as stage:
        stage.run_to(60)
        before = dict(stage.station.setpoints)
        stage.run_to(66)
        assert stage.station.setpoints == before
        assert stage.service.links.buses["building"].write_counts["chp.on"] == 2


def test_the_slots_are_never_free_at_a_steps_end_or_a_reload():
    with staged([fault("reload", start_s=30, end_s=31)], "horizon.step_minutes=15", site=SITE) as stage:
        for second in range(10, 920):
            stage.run_to(second)
            assert stage.setpoint("chp", "on") is not None


def test_a_standby_neither_writes_nor_relinquishes():
    with staged([fault("second_service", start_s=30)], site=SITE) as stage:
        stage.run_to(120)
        standby, filled = stage.hosts[1].controller, slots(stage)
        assert (("standby", "") in stage.events(1), len(filled)) == (True, 4)
        standby.links.close()
        assert [bus.write_counts for bus in standby.links.buses.values()] == [{}, {}]
        assert slots(stage) == filled

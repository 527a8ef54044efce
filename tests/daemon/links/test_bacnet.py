"""What is particular to BACnet: priority slots, which stay filled until they are relinquished."""

import math
import signal
from contextlib import closing

import pytest
from bacpypes3.basetypes import PriorityValue

from daemon.service.runner import Runner
from daemon.solving.job import solve_here
from ies_model.errors import InputError
from tests.daemon.links.test_buses import setpoints
from tests.daemon.rig import HOUR, T0
from tests.daemon.running import service
from tests.servers import wait_for
from tests.support import PATIENCE_S, free_port

FILLED = {("heartbeat", 12): 1, ("heat", 12): 1235, ("on", 12): 1, ("charge", 12): 12.5}


@pytest.fixture
def controller(bacnet):
    bacnet.clear()
    return bacnet


def test_it_writes_its_own_priority_and_leaves_the_operators(controller, linked):
    async def operate():
        controller.objects["charge"].priorityArray[7] = PriorityValue(real=3)

    controller.loop.post(operate())
    rig = linked(
        controller.link(), "links.plc.priority=10", "links.plc.write.battery.charge_kw.on_change=true"
    )
    for _ in range(2):
        assert rig.publish(setpoints()) == []
    assert (controller.slots()["charge", 10], controller["charge"]) == (12.5, 3)
    assert rig.plc.write_counts["battery.charge_kw"] == 1
    rig.links.close()
    assert controller.slots() == {("charge", 8): 3}


def test_slots_are_kept_through_the_hand_over_and_then_relinquished_once(controller, linked, clock):
    rig = linked(controller.link())
    rig.publish(setpoints())
    clock.move_to(T0 + HOUR + 119)
    rig.plc.send()
    assert controller.slots() == FILLED
    clock.move_to(T0 + HOUR + 120)
    for _ in range(3):
        rig.plc.send()
    assert (controller.slots(), rig.plc.troubles, rig.plc.write_counts["chp.on"]) == ({}, [], 2)


def test_slots_that_expire_while_the_link_is_down_are_relinquished_when_it_is_back(controller, linked, clock):
    rig = linked(controller.link(), "links.plc.timeout_s=0.5", "links.plc.handover_s=0")
    rig.publish(setpoints())
    clock.move_to(T0 + HOUR)
    controller.stop()
    try:
        rig.plc.send()
        assert rig.plc.troubles[0].endswith("does not answer")
    finally:
        controller.start()
    rig.plc.send()
    assert controller.slots() == {}


def test_a_service_that_stands_by_or_advises_relinquishes_nothing(controller, linked, clock):
    displaced, standby, adviser = (
        linked(controller.link(), f"advisory={flag}") for flag in ("false", "false", "true")
    )
    displaced.publish(setpoints())
    displaced.links.stop_writing()
    adviser.publish(setpoints())
    clock.move_to(T0 + 2 * HOUR)
    for rig in (displaced, standby, adviser):
        rig.plc.poll()
        rig.plc.send()
        rig.links.close()
    assert controller.slots() == FILLED


def test_it_sends_from_a_fixed_port_if_it_must(controller, linked):
    port = free_port()
    rig = linked(controller.link(), f"links.plc.local_port={port}")
    assert (rig.publish(setpoints()), controller.slots()) == ([], FILLED)
    assert rig.plc._bus._application.link_layer.server.local_address == ("127.0.0.1", port)


def test_an_object_without_priorities_needs_an_absent_code(controller, linked, cli):
    rig = linked(controller.link(**{"write.battery.charge_kw": ("import", "")}))
    assert "analog-value,12 has no priority array" in cli("check", rig.site, *rig.flags)[1]
    assert rig.publish(setpoints(charge_kw=math.nan))[0].endswith("an `absent`; the heartbeat stops")
    rig = linked(controller.link(**{"write.battery.charge_kw": ("import", ", absent = -1")}))
    assert (rig.publish(setpoints()), controller["import"]) == ([], 12.5)
    rig.links.close()
    assert controller["import"] == -1


@pytest.mark.parametrize("reads_several", [True, False])
def test_an_object_that_reports_a_fault_gives_no_reading(controller, linked, monkeypatch, reads_several):
    async def set_reliability(reliability):
        controller.objects["import"].reliability = reliability

    if not reads_several:
        monkeypatch.setattr(controller.server, "do_ReadPropertyMultipleRequest", None)
    controller["import"], controller["soc"] = 70, 500
    rig = linked(controller.link())
    controller.loop.post(set_reliability("open-loop"))
    try:
        rig.poll()
    finally:
        controller.loop.post(set_reliability("no-fault-detected"))
    assert (rig.stored("telemetry", "import_kw"), rig.stored("telemetry", "soc")) == ({}, {T0 + 5: 0.5})
    assert rig.plc.troubles[0].endswith("the object reports a fault")
    assert rig.plc._bus._reads_several == reads_several


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("priority = 6", "minimum on/off"),
        ('write.chp.on.object = "binary-input,1"', "cannot be written"),
        ('write.chp.on.object = "AV1"', "write it like"),
        ('write.chp.on.object = "analog-value,-1"', "write it like"),
        ('write.chp.on.object = "analogValue:1", heartbeat.object = "Analog Value 1"', "share an object"),
    ],
)
def test_a_link_that_cannot_work_is_refused(make_rig, keys, message):
    with pytest.raises(InputError, match=message):
        make_rig(f'links.plc={{ protocol = "bacnet", host = "127.0.0.1", {keys} }}')


@pytest.fixture
def site(make_rig, controller):
    controller["soc"] = 500
    rig = make_rig(controller.link())
    rig.steady(price=0.01)
    rig.journal.close()
    return rig


def test_a_reload_keeps_the_slots_that_stay_in_use_and_frees_the_others(site, controller, clock):
    def solve(job):
        slots_during_solves.append(set(controller.slots()))
        return solve_here(job)

    slots_during_solves = []
    with closing(Runner(site.settings, solve)) as runner:
        for changes in ({}, {"replay_days": 3}, {"advisory": True}):
            runner.update_settings(site.settings.model_copy(update=changes))
            runner.run_cycle(T0 + 5)
    assert slots_during_solves == [set(), set(FILLED), set()]


@pytest.mark.slow
def test_the_service_commands_a_plant_and_leaves_every_slot_free_when_it_stops(site, controller, tmp_path):
    with service(tmp_path, T0 + 60, site.site, *site.flags, "--set", "service.workers=1") as daemon:
        wait_for(
            lambda: controller.slots().keys() == FILLED.keys() and controller["heartbeat"] > 1, "a repeat"
        )
        assert controller["heat"] == 1500
        assert (
            'iesd_link_writes_total{link="plc",point="boiler.heat_kw",site="small"}'
            in daemon.request("/metrics")[1]
        )
        daemon.process.send_signal(signal.SIGTERM)
        assert daemon.process.wait(PATIENCE_S) == 0
    assert controller.slots() == {}

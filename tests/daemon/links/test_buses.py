"""What every field bus must do, against a real server of each protocol."""

import math

import pytest
from pytest import approx

from daemon.database.base import Points
from ies_model.errors import InputError
from tests.daemon.rig import HOUR, T0


def setpoints(start=T0, heat_kw=123.46, on=1, charge_kw=12.5):
    fields = {"boiler": {"heat_kw": heat_kw}, "chp": {"on": on}, "battery": {"charge_kw": charge_kw}}
    terms = {"valid_until": start + HOUR, "source": "optimal"}
    return [
        Points.one("setpoint", {"device": name}, start, values | terms) for name, values in fields.items()
    ]


def test_a_setpoint_is_repeated_with_a_heartbeat_only_while_it_is_valid(plant, linked, clock):
    rig = linked(plant.link())
    rig.plc.send()
    assert rig.publish(setpoints(T0 + HOUR)) == rig.publish(setpoints(T0 - HOUR)) == []
    assert plant.outputs() == [0, 0, 0, 0]
    assert rig.publish(setpoints()) == []
    assert plant.outputs() == [1, 1235, 1, 12.5]
    plant.clear()
    clock.move_to(T0 + HOUR - 1)
    rig.plc.send()
    assert plant.outputs() == [2, 1235, 1, 12.5]
    plant.clear()
    clock.move_to(T0 + HOUR)
    rig.plc.send()
    assert plant.outputs() == [0, 0, 0, 0]


def test_one_devices_new_setpoint_leaves_the_others_and_lapses_by_itself(plant, linked, clock):
    rig = linked(plant.link())
    rig.publish(setpoints())
    rig.publish([Points.one("setpoint", {"device": "battery"}, T0, {"charge_kw": 3, "valid_until": T0 + 60})])
    assert plant.outputs() == [2, 1235, 1, 3]
    clock.move_to(T0 + 60)
    rig.plc.send()
    assert plant.outputs() == ([3, 1235, 1, 0] if plant.has_priorities else [2, 1235, 1, 3])


def test_a_field_left_to_local_control_gets_its_code_or_stops_the_heartbeat(plant, linked):
    rig = linked(plant.link())
    rig.publish(setpoints())
    assert rig.publish(setpoints(on=math.nan)) == []
    if plant.has_priorities:  # it needs no code, since a free slot says as much
        assert rig.publish(setpoints(on=math.nan, heat_kw=math.nan)) == []
        assert plant.slots() == {("heartbeat", 12): 3, ("charge", 12): 12.5}
        return
    assert plant.outputs() == [2, 1235, 2, 12.5]
    (warning,) = rig.publish(setpoints(heat_kw=math.nan))
    assert "boiler.heat_kw" in warning
    assert warning.endswith("the heartbeat stops")
    assert plant.outputs() == [2, 1235, 1, 12.5]


@pytest.mark.parametrize("heat_kw", [6553.6, -0.1])
def test_a_value_that_does_not_fit_is_never_wrapped(plant, linked, heat_kw):
    plant["heat"] = 77
    if plant.has_priorities:  # its counts have 32 bits
        rig = linked(plant.link())
        rig.publish(setpoints())
        (warning,) = rig.publish(setpoints(heat_kw=heat_kw * 2**16))
        assert warning.endswith("does not fit uint32; it is left to local control")
        assert plant.outputs()[:2] == [2, 77]
        return
    (warning,) = linked(plant.link()).publish(setpoints(heat_kw=heat_kw))
    assert "does not fit uint16" in warning
    assert plant.outputs()[:2] == [0, 77]
    rig = linked(plant.link(**{"write.boiler.heat_kw": ("heat", ", scale = 10, absent = 65535")}))
    assert "left to local control" in rig.publish(setpoints(heat_kw=heat_kw))[0]
    assert plant.outputs()[:2] == [1, 65535]
    assert "its code for no value" in rig.publish(setpoints(heat_kw=6553.5))[0]


def test_advisory_mode_reads_and_writes_nothing(plant, linked):
    rig = linked(plant.link(), "advisory=true")
    plant["soc"] = 425
    rig.publish(setpoints())
    rig.plc.send()
    rig.poll()
    assert plant.outputs() == [0, 0, 0, 0]
    assert rig.stored("telemetry", "soc", device="battery") == {T0 + 5: 0.425}


def test_polls_leave_out_what_the_plant_does_not_know_or_refuses(plant, linked):
    rig = linked(plant.link(**{"read.boiler.heat_kw": ("unknown", "")}))
    plant["soc"], plant["import"], plant["running"] = -32768, math.nan, 1
    rig.poll()
    assert rig.stored("telemetry", "on") == {T0 + 5: 1}
    assert [rig.stored("telemetry", field) for field in ("soc", "import_kw", "heat_kw")] == [{}] * 3
    (warning,) = rig.publish(setpoints())
    assert warning.startswith("link_refused: plc cannot read boiler.heat_kw")


def test_polls_are_stored_at_a_longer_interval_but_a_switch_at_once(modbus, linked, clock):
    rig = linked(modbus.link())
    for second in range(0, 24, 2):
        clock.move_to(T0 + second)
        modbus["running"], modbus["import"] = int(second >= 4), second
        rig.plc.poll()
    rig.recorder.deliver()
    assert rig.stored("telemetry", "import_kw") == {T0: 0, T0 + 10: 10, T0 + 20: 20}
    assert rig.stored("telemetry", "on") == {T0: 0, T0 + 4: 1, T0 + 10: 1, T0 + 20: 1}


def test_a_link_that_is_down_warns_and_catches_up_when_it_is_back(plant, linked):
    rig = linked(plant.link(), *["links.plc.timeout_s=0.5"] * plant.has_priorities)  # UDP has to wait
    rig.publish(setpoints())
    plant.stop()
    try:
        rig.poll()
        assert {warning.split(":")[0] for warning in rig.publish(setpoints(heat_kw=50))} == {"link_down"}
    finally:
        plant.start()
    rig.plc.send()
    rig.plc.poll()
    assert (plant["heat"], rig.plc.troubles) == (500, [])


def test_one_signed_point_carries_both_flows_each_way(plant, linked):
    uses = {"write.battery.net_kw": ("discharge", ""), "read.battery.net_kw": ("import", "")}
    rig = linked(plant.link(**uses))
    for charge_kw, discharge_kw, net_kw in ((50, 0, -50), (0, 50, 50)):
        fields = {"charge_kw": charge_kw, "discharge_kw": discharge_kw, "valid_until": T0 + HOUR}
        assert rig.publish([*setpoints(), Points.one("setpoint", {"device": "battery"}, T0, fields)]) == []
        assert plant["discharge"] == net_kw
    plant["import"] = -20
    rig.poll()
    stored = [rig.stored("telemetry", field, device="battery") for field in ("charge_kw", "discharge_kw")]
    assert stored == [{T0 + 5: 20}, {T0 + 5: 0}]


def test_on_change_writes_only_what_the_device_does_not_hold(plant, linked):
    link = plant.link(**{"write.battery.charge_kw": ("charge", ", on_change = true, absent = -1")})
    rig = linked(link)
    rig.publish(setpoints(charge_kw=12.3))  # which a float32 rounds
    for _ in range(3):
        rig.plc.send()
    assert rig.plc.write_counts == {"boiler.heat_kw": 4, "chp.on": 4, "battery.charge_kw": 1, "heartbeat": 4}
    assert rig.links.receipt("battery").setpoint.fields["charge_kw"] == 12.3
    plant["charge"] = 0  # as after a power cut
    rig.plc.send()
    assert (plant["charge"], rig.plc.write_counts["battery.charge_kw"]) == (approx(12.3), 2)
    restarted = linked(link)
    assert restarted.publish(setpoints(charge_kw=12.3)) == []
    assert "battery.charge_kw" not in restarted.plc.write_counts
    for _ in range(2):
        assert restarted.publish(setpoints(charge_kw=math.nan)) == []
    assert restarted.plc.write_counts["battery.charge_kw"] == 1
    assert plant["charge"] == (0 if plant.has_priorities else -1)


def test_a_link_works_beyond_file_descriptor_1024(plant, linked, many_open_files):
    rig = linked(plant.link())
    assert rig.publish(setpoints()) == []
    assert plant.outputs() == [1, 1235, 1, 12.5]


def test_check_reads_each_point_and_writes_none(plant, make_rig, cli):
    rig = make_rig(plant.link(**{"read.boiler.heat_kw": ("unknown", "")}))
    plant["heat"], plant["soc"] = 1234, 425
    code, output, _ = cli("check", rig.site, *rig.flags)
    rows = {line.split()[0]: line.split() for line in output.splitlines() if line}
    assert (rows["write.boiler.heat_kw"][-1], rows["read.battery.soc"][-1]) == ("123.4", "0.425")
    assert (code, rows["read.boiler.heat_kw"][1]) == (0, "refused")
    assert plant.outputs() == [0, 1234, 0, 0]


def test_check_says_when_a_plc_that_is_to_balance_gets_no_exchange_limits(modbus, make_rig, cli):
    for regulation, is_warned in (("plant", True), ("iesd", False)):
        rig = make_rig(modbus.link(), f"devices.battery.regulation={regulation}")
        assert ("no link writes its exchange_min_kw" in cli("check", rig.site, *rig.flags)[1]) == is_warned


def test_modbus_types_tables_word_orders_and_units(modbus, linked):
    rig = linked(
        f"""links.plc={{ {modbus.keys}, word_order = "little", heartbeat = {{ address = 3, table = "coil" }},
        write.boiler.heat_kw = {{ address = 20, type = "int32", scale = -1000, unit_id = 7 }},
        write.battery.charge_kw = {{ address = 22, type = "float32", word_order = "big" }},
        read.grid.import_kw = {{ address = 5, table = "input", type = "uint32", scale = 1000 }},
        read.chp.on = {{ address = 9, table = "discrete" }} }}""".replace("\n", "")
    )
    modbus.set_words(5, [0x86A0, 0x0001], function=4)
    modbus.set_words(9, [True], function=2)
    rig.poll()
    assert rig.publish(setpoints(heat_kw=100)) == []
    assert modbus.words(20, 2, unit=7) == [0x7960, 0xFFFE]
    assert modbus.words(20, 4) == [0, 0, 0x4148, 0]
    assert modbus.words(3, function=1) == [True]
    rig.plc.send()
    assert modbus.words(3, function=1) == [False]
    assert (rig.stored("telemetry", "import_kw"), rig.stored("telemetry", "on")) == (
        {T0 + 5: 100},
        {T0 + 5: 1},
    )


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ("write.boiler.heat = { address = 1 }", "write.boiler.heat: no such field"),
        ("write.kettle.heat_kw = { address = 1 }", "no such device"),
        ("read.battery.top_c = { address = 1 }", "no source reads it"),
        ('write.chp.on = { address = 1, table = "input" }', "cannot be written"),
        (
            'heartbeat = { address = 2 }, write.chp.power_kw = { address = 1, type = "float32" }',
            "share address 2",
        ),
        ("write.chp.on = { address = 1, absent = -1 }", "does not fit uint16"),
        ("write.chp.on = { address = 1, scale = 0 }", "cannot be 0"),
        ("write.boiler.net_kw = { address = 1 }", "no such field"),
        ("write.battery = { charge_kw.address = 1, discharge_kw.address = 1 }", "write net_kw instead"),
        ("read.grid = { net_kw.address = 1, import_kw.address = 2 }", "stands for import_kw and export_kw"),
        ('write.chp.on = { address = 1, type = "float32", function = 6 }', "one holding register"),
        ("read.chp.power_kw = { address = 1, exponent_address = 200 }", "too far for one request"),
        ("read.chp.power_kw = { address = 1, exponent_address = 1 }", "the point's own registers"),
        ("read.chp.on = { address = 1, on_change = true }", "for points that are written"),
        ("heartbeat = { address = 1, on_change = true }", "remove on_change"),
    ],
)
def test_a_point_that_cannot_work_is_refused(make_rig, points, message):
    with pytest.raises(InputError, match=message):
        make_rig(f'links.plc={{ protocol = "modbus", host = "127.0.0.1", {points} }}')


def test_a_tanks_soc_comes_from_temperatures_that_a_link_polls(modbus, linked):
    layer = '{{ measurement = "telemetry", field = "{}", scale = 0.0125, offset = -0.5,'
    layer += " signed = true, at_most = 0.5 }}"
    rig = linked(
        f"links.plc={{ {modbus.keys}, read.tank.top_c.address = 30, read.tank.middle_c.address = 31 }}",
        f"telemetry.battery.soc=[{layer.format('top_c')}, {layer.format('middle_c')}]",
    )
    modbus.set_words(30, [95, 50])  # between 40 and 80 °C: one half more than full, the other a quarter
    rig.poll()
    rig.steady()
    assert rig.run(T0 + 5).plant.devices["battery"].soc == approx(0.625)

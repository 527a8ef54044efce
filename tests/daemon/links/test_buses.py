"""What every field bus must do, against a real server of each protocol."""

import math

import pytest
from asyncua import ua
from asyncua.crypto.cert_gen import setup_self_signed_certificate
from cryptography.x509.oid import ExtendedKeyUsageOID
from pytest import approx

from daemon.database.base import Points
from ies_model.errors import InputError
from tests.daemon.links.plants import OpcUaPlant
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
    assert plant["heartbeat"] == 2


def test_a_field_left_to_local_control_gets_its_code_or_stops_the_heartbeat(plant, linked):
    rig = linked(plant.link())
    rig.publish(setpoints())
    assert rig.publish(setpoints(on=math.nan)) == []
    assert plant.outputs() == [2, 1235, 2, 12.5]
    (warning,) = rig.publish(setpoints(heat_kw=math.nan))
    assert "boiler.heat_kw" in warning
    assert warning.endswith("the heartbeat stops")
    assert plant.outputs() == [2, 1235, 1, 12.5]


@pytest.mark.parametrize("heat_kw", [6553.6, -0.1])
def test_a_value_that_does_not_fit_is_never_wrapped(plant, linked, heat_kw):
    plant["heat"] = 77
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
    rig = linked(plant.link())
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


@pytest.mark.slow
def test_opc_ua_signs_in_encrypted_and_trusts_only_its_server(make_rig, cli, tmp_path):
    plant, uses = OpcUaPlant(), [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    for name, uri in (("client", "urn:iesd"), ("server", "urn:freeopcua:python:server")):
        files = tmp_path / f"{name}.pem", tmp_path / f"{name}.der"
        plant.loop.post(setup_self_signed_certificate(*files, uri, "localhost", uses, {}))
    plant.server.load_certificate(str(tmp_path / "server.der"))
    plant.server.load_private_key(str(tmp_path / "server.pem"))
    plant.server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
    keys = {"certificate_file": tmp_path / "client.der", "key_file": tmp_path / "client.pem"}
    keys |= {"username": "iesd", "password": "a-password", "timeout_s": 1}

    def check(trusted):
        link_keys = keys | {"server_certificate_file": tmp_path / trusted}
        rig = make_rig(plant.link(), *(f"links.plc.{key}={value}" for key, value in link_keys.items()))
        assert rig.settings.secrets == ["a-password"]
        return cli("check", rig.site, *rig.flags)[1]

    plant.start()
    try:
        assert "Link plc: reachable" in check("server.der")
        assert "Link plc: down" in check("client.der")
    finally:
        plant.stop()
        plant.loop.stop()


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

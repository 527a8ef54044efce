"""Modbus devices as they are: gateways, scale factors, one function for writing, and memory that wears."""

from contextlib import closing

import pytest
from pytest import approx

from daemon.links.base import LinkDownError, PointError
from daemon.links.bus import open_bus
from daemon.settings.links import ModbusLink
from tests.daemon.links.gateway import Gateway
from tests.daemon.links.test_buses import setpoints
from tests.daemon.rig import T0
from tests.servers import wait_for

BOILER = "write.boiler.heat_kw = { address = 0, absent = 65535, on_change = true }"


@pytest.fixture
def gateway():
    with Gateway() as server:
        yield server


def bus_with(gateway, points, **keys):
    """The driver for these polled points, and a function that reads them all, by name."""
    link = ModbusLink(
        protocol="modbus", host="127.0.0.1", port=gateway.server_address[1], read={"meter": points}, **keys
    )
    bus, names = open_bus(link), {id(point): field for (_, field), point in link.polled.items()}

    def poll():
        results = bus.read_all(list(link.polled.values()))
        return {
            names[id(point)]: str(raw) if isinstance(raw, PointError) else raw.number
            for point, raw in results
        }

    return closing(bus), poll


def registers(*addresses):
    return {f"r{address}": {"address": address} for address in addresses}


def test_neighbours_are_read_in_one_request_of_at_most_125_registers_and_never_across_a_gap(gateway):
    gateway.words.update({address: 2 * address for address in range(200)})
    bus, poll = bus_with(gateway, registers(140, *reversed(range(130))))
    with bus:
        assert poll() == {f"r{address}": 2 * address for address in (*range(130), 140)}
    assert [(asked.address, asked.count) for asked in gateway.asked] == [(0, 125), (125, 5), (140, 1)]


def test_a_device_that_cannot_read_blocks_can_have_each_point_read_alone(gateway):
    bus, poll = bus_with(gateway, registers(0, 1, 2), max_read_registers=1)
    with bus:
        poll()
    assert [asked.count for asked in gateway.asked] == [1, 1, 1]


def test_one_refused_register_costs_its_neighbours_nothing_but_a_few_requests(gateway):
    gateway.illegal_addresses = [5]
    bus, poll = bus_with(gateway, registers(*range(64)))
    with bus:
        assert poll() == dict.fromkeys(registers(*range(64)), 0) | {"r5": "illegal address"}
        gateway.asked.clear()
        gateway.illegal_addresses = []
        assert set(poll().values()) == {0}
    assert len(gateway.asked) == 7


def test_a_scale_factor_is_read_in_the_same_request_as_its_value(gateway, linked, clock):
    point = 'address = 0, type = "int16", scale = 1000, exponent_address = 4, absent = -32768'
    rig = linked(gateway.link(f"read.grid.net_kw = {{ {point} }}"))
    shown = [(32000, 0), (3400, 1), (-5000, -1), (-32768, 1), (100, -32768), (100, 77)]
    for index, (gateway.words[0], gateway.words[4]) in enumerate(shown):
        clock.move_to(T0 + 10 * index)
        rig.poll()
    assert list(rig.stored("telemetry", "import_kw").values()) == [32, 34, 0]
    assert list(rig.stored("telemetry", "export_kw").values()) == [0, 0, approx(0.5)]
    assert [(asked.address, asked.count) for asked in gateway.asked] == [(0, 5)] * len(shown)
    assert "holds 77, which is no scale factor" in rig.plc.troubles[0]


def test_a_setpoint_is_written_by_the_devices_scale_factor(gateway, linked):
    gateway.words[1] = -2
    linked(gateway.link("write.boiler.heat_kw = { address = 0, exponent_address = 1 }")).publish(setpoints())
    assert gateway.words[0] == 12346


def test_a_device_that_takes_only_function_6_is_written_by_following_the_advice(gateway, linked):
    gateway.functions = (3, 6)
    link = gateway.link("write.boiler.heat_kw = { address = 0 }")
    assert "may need `function = 6`" in linked(link).publish(setpoints(heat_kw=80))[0]
    assert linked(link, "links.plc.write.boiler.heat_kw.function=6").publish(setpoints(heat_kw=80)) == []
    assert gateway.words[0] == 80


def test_a_socket_that_the_device_has_closed_is_replaced_at_once(gateway, linked):
    rig = linked(gateway.link("write.boiler.heat_kw = { address = 0 }"))
    rig.publish(setpoints(heat_kw=1))
    gateway.hang_up()
    assert (rig.publish(setpoints(heat_kw=2)), gateway.words[0]) == ([], 2)


TWO_UNITS = registers(0, 2, 4) | {"grid": {"address": 0, "unit_id": 2}}


@pytest.mark.parametrize(("exception", "cause"), [(None, "not answer"), (10, "no path"), (11, "no response")])
def test_a_silent_unit_is_waited_for_once_and_then_only_in_the_background(
    gateway, monkeypatch, exception, cause
):
    monkeypatch.setattr("daemon.links.modbus_connection.PROBE_EVERY_S", 0)
    gateway.silent_units, gateway.exception_for_silence, gateway.words[0] = {1}, exception, 100
    bus, poll = bus_with(gateway, TWO_UNITS, timeout_s=0.3)
    with bus as driver:
        requests, read = [], driver._connection.read
        monkeypatch.setattr(
            driver._connection, "read", lambda block: requests.append(block.unit) or read(block)
        )
        for _ in range(3):
            polled = poll()
            assert (polled["grid"], cause in polled["r4"]) == (100, True)
        assert requests == [1, 2, 2, 2]
        gateway.silent_units = set()
        wait_for(lambda: poll()["r0"] == 100, "the unit's return")


def test_a_unit_returns_behind_a_gateway_that_serves_one_connection(gateway, monkeypatch):
    monkeypatch.setattr("daemon.links.modbus_connection.PROBE_EVERY_S", 0)
    gateway.silent_units, gateway.exception_for_silence, gateway.serves_one_connection = {1}, 11, True
    bus, poll = bus_with(gateway, TWO_UNITS)
    with bus:
        assert "does not answer" in poll()["r0"]
        gateway.silent_units = set()
        wait_for(lambda: poll()["r0"] == 0, "the unit's return")


def test_the_link_is_down_while_all_units_are_silent_and_any_one_brings_it_back(gateway, monkeypatch):
    monkeypatch.setattr("daemon.links.modbus_connection.PROBE_EVERY_S", 0)
    gateway.silent_units, gateway.exception_for_silence = {1, 2}, 11
    bus, poll = bus_with(gateway, TWO_UNITS)

    def grid():
        try:
            return poll()["grid"]
        except LinkDownError:
            return "down"

    with bus:
        wait_for(lambda: grid() == "down", "the link to be down")
        gateway.silent_units = {1}
        wait_for(lambda: grid() == 0, "the meter's return")


def test_a_value_that_the_device_rounds_is_written_once(gateway, linked):
    gateway.keeps = lambda word: word // 5 * 5
    rig = linked(gateway.link(BOILER))
    for _ in range(3):
        assert rig.publish(setpoints(heat_kw=803)) == []
    assert (gateway.words[0], rig.plc.write_counts) == (800, {"boiler.heat_kw": 1})


def test_a_value_that_the_device_does_not_take_is_retried_slowly_and_reported(gateway, linked, monkeypatch):
    gateway.keeps = lambda word: min(word, 50)
    rig = linked(gateway.link(BOILER))
    for second in range(0, 40, 2):
        monkeypatch.setattr("daemon.runtime.Runtime.monotonic", lambda _, now=second: now)
        warnings = rig.publish(setpoints(heat_kw=80))
    assert (rig.plc.write_counts, rig.links.receipt("boiler")) == ({"boiler.heat_kw": 2}, None)
    assert "it was given 80, but holds 50" in warnings[0]


def test_a_point_that_cannot_be_read_is_written_when_its_setpoint_changes(gateway, linked):
    gateway.functions = (16,)
    rig = linked(gateway.link(BOILER))
    for heat_kw in (80, 80, 80, 90, 90):
        assert rig.publish(setpoints(heat_kw=heat_kw)) == []
    assert (gateway.words[0], rig.plc.write_counts) == (90, {"boiler.heat_kw": 2})


def test_check_warns_of_wear_unless_the_point_is_written_on_change(gateway, make_rig, cli):
    for on_change in ("false", "true"):
        rig = make_rig(gateway.link(BOILER), f"links.plc.write.boiler.heat_kw.on_change={on_change}")
        output = cli("check", rig.site, *rig.flags)[1]
        assert ("43,200 times a day" in output and "EEPROM" in output) == (on_change == "false")
        assert ("keeps its last setpoints" in output) == (on_change == "true")

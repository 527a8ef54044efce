"""One scene, played in the simulator and through the real service with a Modbus server."""

import time
from contextlib import closing
from itertools import groupby

import pytest
from pytest import approx

from daemon.settings.site_file import Overrides, load_settings
from daemon.simulation.plant.modbus_server import ModbusServer
from daemon.simulation.plant.plc import Plc
from daemon.simulation.plant.station import Station, with_extra_loads
from daemon.simulation.plant.true_plant import Condition, Plant
from tests.daemon.rig import T0
from tests.daemon.running import service
from tests.daemon.simulation.stress.scenes import WORKS, fault, staged
from tests.servers import wait_for
from tests.support import free_port

KEYS = ["supervision.look_every_s=2"]
WATCHED = [("battery", "discharge_kw"), ("battery", "charge_kw"), ("chp", "on")]


def course(setpoints):
    """Each watched field's values in turn, to the nearest 10 kW."""
    return {
        (name, field): [
            value
            for value, _ in groupby(
                round(step[name][field], 0 if field == "on" else -1) for step in setpoints if name in step
            )
        ]
        for name, field in WATCHED
    }


def in_the_simulator():
    faults = [fault("trip", "boiler", start_s=10), fault("load_step", "electricity", 2, 60, 90)]
    setpoints = []
    with staged(faults, *KEYS) as stage:
        for second in range(1, 120):
            stage.run_to(second)
            setpoints.append(dict(stage.station.setpoints))
        return course(setpoints), stage.events()


def through_the_service(folder):
    keys = [*KEYS, f"links.plc.port={free_port()}", f"state_dir={folder / 'state'}"]
    site = load_settings(WORKS, Overrides(keys))
    station = Station(Plant(with_extra_loads(site), T0, guards_grid_limits=False), lambda _: {})
    link, setpoints = site.buses["plc"], []
    with closing(ModbusServer(site, link)) as server:
        plc, started = Plc(site, link, server), time.monotonic()

        def shows(name, field, value):
            station.receive(plc.setpoints(server.written_at, time.monotonic()))
            station.advance(T0 + 1 + int(time.monotonic() - started))
            for key in link.polled:
                server.show(*key, station.reading(*key, station.time))
            setpoints.append(dict(station.setpoints))
            return station.setpoints.get(name, {}).get(field) == approx(value, abs=5 if value != 1 else 0)

        shows("chp", "on", 0)
        server.listen()
        with service(folder, T0, WORKS, *(part for key in keys for part in ("--set", key))) as running:
            wait_for(lambda: shows("battery", "discharge_kw", 0), "the first setpoint")
            station.plant.conditions["boiler"] = Condition(is_tripped=True)
            wait_for(lambda: shows("chp", "on", 1), "the CHP")
            for extra_kw, discharge_kw in ((200, 100), (0, 0)):
                station.extra_load_kw["electricity"] = extra_kw
                wait_for(lambda kw=discharge_kw: shows("battery", "discharge_kw", kw), "the battery")
                held_until = (
                    time.monotonic() + 12
                )  # longer than the meter's delay, so that hunting would show
                wait_for(
                    lambda until=held_until: shows("chp", "on", 2) or time.monotonic() > until, "a while"
                )
            running.wait("tripped")
            return course(setpoints), {line["event"] for line in running.lines() if line["level"] != "info"}


@pytest.mark.slow
def test_both_give_the_same_setpoints_and_warnings(tmp_path):
    (simulated, events), (real, logged) = in_the_simulator(), through_the_service(tmp_path)
    assert real == simulated
    assert (real["battery", "discharge_kw"], real["chp", "on"]) == ([0, 100, 0], [0, 1])
    assert ("tripped", "boiler") in events
    assert {code for code, _ in events} <= logged

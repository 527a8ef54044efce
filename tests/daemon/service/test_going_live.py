"""The real service between InfluxDB, a feed and `iesd simulate` as a Modbus PLC, with nothing else."""

import json
import sys

import pytest
from pytest import approx

from tests.daemon.feeds.web import Web, energy_charts
from tests.daemon.rig import HOUR, T0
from tests.daemon.running import service
from tests.deploy.running import running
from tests.servers import wait_for
from tests.support import ROOT, free_port

SITE = """
extends = "{root}/tests/daemon/small.toml"
store = {{ url = "{influx}", database = "{database}" }}
supervision.look_every_s = 1
devices.grid.import_max_kw = 3000
devices.grid.price.series = "electricity_price"
devices.boiler.heat_max_kw = 1500
loads.electricity.demand_kw.series = "electric_load"
loads.heat.demand_kw.series = "heat_load"
feeds.prices = {{ provider = "energy_charts", series = "electricity_price", zone = "DE-LU", url = "{feed}" }}

[links.plc]
protocol = "modbus"
host = "127.0.0.1"
port = {port}
every_s = 0.5
heartbeat.address = 0
write.chp.on = {{ address = 1, absent = 2 }}
write.chp.power_kw = {{ address = 2, scale = 10, absent = 65535 }}
write.battery.charge_kw = {{ address = 4, type = "float32", absent = -1 }}
write.battery.discharge_kw = {{ address = 6, type = "float32", absent = -1 }}
read.chp.on = {{ address = 0, table = "discrete" }}
read.chp.power_kw = {{ address = 0, table = "input", scale = 10 }}
read.battery.soc = {{ address = 1, table = "input", scale = 10000 }}
read.battery.discharge_kw = {{ address = 2, table = "input" }}
"""


@pytest.mark.slow
def test_prices_arrive_the_plant_follows_and_goes_to_local_control_when_the_service_dies(
    influx, tmp_path, cli
):
    site, database, plant_log = tmp_path / "site.toml", influx.new_database(), tmp_path / "plant.log"
    (tmp_path / "plant.clock").write_text(str(T0))
    simulate = [sys.executable, "-m", "tests.daemon.clocked", tmp_path / "plant.clock", "simulate", site]
    simulate += ["--history-days", "0", "--watchdog-s", "6"]

    def last(device, field):
        rows = influx.query(f"""SELECT last("{field}") FROM telemetry WHERE device = '{device}'""", database)
        return rows[0]["last"] if rows else None

    def plant_says(text, times=1):
        wait_for(lambda: plant.poll() or plant_log.read_text().count(text) >= times, text)
        assert plant.poll() is None, plant_log.read_text()

    prices = [900] + [10] * 47  # the first hour is worth all that the site can make
    with Web(energy_charts(T0, prices, HOUR)) as feed:
        site.write_text(
            SITE.format(root=ROOT, influx=influx.url, database=database, feed=feed.url, port=free_port())
        )
        with running(
            simulate, {"PYTHONPATH": str(ROOT), "STATE_DIRECTORY": str(tmp_path / "plant")}, plant_log
        ) as plant:
            plant_says("PLC listening")
            assert last("chp", "power_kw") in (None, 0)
            with service(tmp_path, T0 + 60, site) as daemon:
                wait_for(
                    lambda: (last("chp", "power_kw"), last("battery", "discharge_kw")) == (100, 50),
                    "the plant",
                )
                assert influx.query(
                    "SELECT first(value) FROM forecast WHERE \"series\" = 'electricity_price'", database
                ) == [{"time": T0, "first": approx(0.9)}]
                setpoints = json.loads(daemon.request("/setpoints.json")[1])["setpoints"]
                assert (setpoints["chp"]["on"], setpoints["chp"]["valid_until"]) == (1, T0 + HOUR)
                metrics = daemon.request("/metrics")[1]
                assert 'iesd_feed_ok{feed="prices",site="small"} 1.0' in metrics
                assert 'iesd_link_ok{link="plc",site="small"} 1.0' in metrics
                assert len(feed.asked) == 1
                rests = plant_log.read_text().count("resting")
                daemon.process.kill()
            plant_says("resting", rests + 1)
            wait_for(lambda: registers(cli, site)["read.battery.discharge_kw"] == "0", "an idle battery")
            assert registers(cli, site)["write.battery.discharge_kw"] == "50"  # which it no longer heeds
    assert plant.returncode == 0


def registers(cli, site):
    return {line.split()[0]: line.split()[-1] for line in cli("check", site)[1].splitlines() if line}

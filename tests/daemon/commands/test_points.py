"""`iesd points` lists what a PLC must offer, and its table works as it is."""

import csv
import re
import sys

import pytest

from daemon.cli import TEMPLATES
from daemon.settings.site_file import Overrides, example, load_settings
from daemon.simulation.stress.weaknesses import weaknesses
from tests.daemon.rig import T0
from tests.deploy.running import running
from tests.servers import wait_for
from tests.support import ROOT, free_port

CAMPUS = example("campus.toml")


def rows(cli, *flags, site=CAMPUS):
    return {row["point"]: row for row in csv.DictReader(cli("points", site, *flags)[1].splitlines())}


def with_table(cli, folder, site, *flags, edit=str):
    path = folder / "site.toml"
    path.write_text(f'extends = "{site}"\n' + edit(cli("points", site, "--format", "toml", *flags)[1]))
    return path


def test_the_list_has_each_points_need_unit_and_range(cli):
    listed = rows(cli)
    expected = {
        "heartbeat": ["write", "required", "count", "1", "127"],
        "write.chp.power_kw": ["write", "required", "kW", "0", "500"],
        "write.battery.peak_soc_min": ["write", "required", "fraction", "0", "1"],
        "write.grid.import_kw": ["write", "optional", "kW", "0", "2500"],
        "read.chp.on": ["read", "required", "status", "0", "1"],
        "read.gas.import_kw": ["read", "required", "kW", "0", "4000"],
        "read.boiler.in_service": ["read", "recommended", "status", "0", "1"],
        "read.grid.net_kw": ["read", "optional", "kW", "-800", "2500"],
    }
    columns = ("direction", "need", "unit", "min", "max")
    assert {key: [listed[key][column] for column in columns] for key in expected} == expected
    assert all(row["purpose"] for row in listed.values())
    balanced_by_iesd = rows(cli, "--set", "devices.battery.regulation=iesd")
    assert balanced_by_iesd["write.battery.peak_soc_min"]["need"] == "optional"


@pytest.mark.parametrize("template", TEMPLATES)
def test_the_table_has_the_lists_addresses_and_leaves_no_weakness_in_the_link(cli, tmp_path, template):
    site = example(f"{template}.toml")
    settings = load_settings(with_table(cli, tmp_path, site), Overrides(["advisory=false"]))
    link = settings.links["plc"]
    points = link.outputs | {
        f"read.{device}.{field}": point for (device, field), point in link.polled.items()
    }
    listed = {
        key: int(row["address"]) for key, row in rows(cli, site=site).items() if row["need"] != "optional"
    }
    assert {key: point.address for key, point in points.items()} == listed
    assert [text for text in weaknesses(settings) if not text.startswith("Only ")] == []


@pytest.mark.parametrize("protocol", ["modbus", "opcua", "bacnet"])
def test_the_optional_points_can_be_switched_on(cli, tmp_path, protocol):
    def switch_on(table):
        return re.sub(r"(?m)^# (?=(write|read)\.)(?!.*net_kw)", "", table)

    site = with_table(cli, tmp_path, CAMPUS, "--protocol", protocol, edit=switch_on)
    assert ("chp", "valid_until") in load_settings(site, Overrides([])).links["plc"].written


def test_what_is_connected_already_is_left_out_of_the_table(cli, tmp_path):
    site = ROOT / "tests/cases/direct-devices.toml"
    listed = rows(cli, "--set", "telemetry.chp.manual.measurement=scada", site=site)
    places = [listed[key]["already_in"] for key in ("read.grid.export_kw", "read.chp.manual")]
    assert places == ["links.inverter", "telemetry.chp"]
    link = load_settings(with_table(cli, tmp_path, site), Overrides([])).links["plc"]
    assert (link.write, ("chp", "manual") in link.polled) == ({}, True)


@pytest.mark.parametrize("flags", [("--port", "0"), ("--link", "Main PLC")])
def test_a_table_that_would_not_load_is_refused(cli, flags):
    assert cli("points", CAMPUS, "--format", "toml", *flags)[:2] == (2, "")


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["modbus", "bacnet"])
def test_the_table_passes_a_strict_check_against_the_simulated_plant(cli, tmp_path, protocol):
    site = with_table(cli, tmp_path, CAMPUS, "--protocol", protocol, "--port", str(free_port()))
    (clock := tmp_path / "clock").write_text(str(T0 + 600))
    flags = ["--set", f"state_dir={tmp_path / 'state'}"]
    simulate = [sys.executable, "-m", "tests.daemon.clocked", clock, "simulate", site, "--history-days", "0"]
    with running([*simulate, *flags], {"PYTHONPATH": str(ROOT)}, tmp_path / "log") as plant:
        wait_for(lambda: plant.poll() or list(tmp_path.glob("state/*/simulating")), "the plant")
        code, output, _ = cli("check", site, "--strict", "--at", "2024-03-12T00:10:30Z", *flags)
    assert (code, "Link plc: reachable" in output) == (0, True), output

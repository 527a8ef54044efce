"""The ways in which a service can harm its plant, each played on the virtual clock."""

import random
from statistics import mean

import pytest
from pytest import approx

from tests.daemon.rig import T0
from tests.daemon.simulation.stress.scenes import WORKS, fault, ramping, staged

STEP_UP = fault("load_step", "electricity", 1.5)  # from 100 to 250 kW, under a limit of 150
NO_CHP = "devices.chp.in_service=0"
DEAR_NOW = (
    'devices.grid.price={ bands = { dear = { price = 0.4, hours = ["00:00-01:00"] }, '
    'cheap = { price = 0.1, hours = ["01:00-24:00"] } } }'
)
SELF_SUPPLY = [
    DEAR_NOW,
    NO_CHP,
    "devices.grid.import_max_kw=600",
]  # the plan discharges 100 kW, to import none
SECOND = (
    'devices.second={ type = "storage", carrier = "electricity", regulation = "iesd", '
    "capacity_kwh = 500, charge_max_kw = 100, discharge_max_kw = 100 }"
)
LINK = '[links.aux]\nprotocol = "modbus"\nhost = "127.0.0.1"\n'


@pytest.fixture
def variant(tmp_path):
    """The works without the lines that hold any of these words, and with more text."""

    def write(*without, more=""):
        lines = [line for line in WORKS.read_text().splitlines() if not any(word in line for word in without)]
        (tmp_path / "site.toml").write_text("\n".join(lines) + "\n" + more)
        return tmp_path / "site.toml"

    return write


# --- Balancing


@pytest.mark.parametrize("start_s", range(120, 130, 3))
def test_a_load_step_is_balanced_within_20_s_and_raises_no_alarm(start_s):
    with staged([fault("load_step", "electricity", 1.5, start_s)], NO_CHP) as stage:
        stage.run_to(start_s + 20)
        assert stage.run_to(400) == approx([150] * (380 - start_s), abs=5)
        assert stage.events() == set()


def test_a_new_plans_first_setpoint_holds_the_limit():
    cheap_next = DEAR_NOW.replace("01:00", "00:15")
    with staged([STEP_UP], NO_CHP, cheap_next, "devices.battery.soc_final=0.3") as stage:
        stage.run_to(800)
        assert max(stage.run_to(1000)) < 155


@pytest.mark.parametrize(
    ("kind", "size"),
    [
        ("meter_reversed", 0),
        ("meter_frozen", 0),
        ("meter_scaled", 3),
        ("meter_scaled", 0.5),
        ("meter_late", 45),
    ],
)
def test_a_meter_that_does_not_respond_brings_the_planned_power_back_and_is_named(kind, size):
    faults = [fault("load_step", "electricity", 0.4, 100), fault(kind, "grid", size, 100, 600)]
    if kind == "meter_frozen":  # at the moment when it shows the step
        faults = [fault("load_step", "electricity", 0.4, 100), fault(kind, "grid", size, 101, 600)]
    with staged(faults, *SELF_SUPPLY) as stage:
        assert min(stage.run_to(260)) > -90
        assert ("meter_suspect", "grid") in stage.events()
        assert mean(stage.run_to(590)) == approx(40, abs=8)
        stage.run_to(600 + 200 + 30)  # the fault's end, the time between probes, and a probe's two moves
        assert (stage.net_kw(), stage.events() - {("meter_late", "grid")}) == (approx(140, abs=5), set())


def test_a_meter_that_freezes_while_the_battery_is_off_its_plan_is_found_by_a_probe():
    with staged([STEP_UP, fault("meter_frozen", "grid", start_s=200)], NO_CHP) as stage:
        stage.run_to(420)
        assert ("meter_suspect", "grid") in stage.events()
        assert abs(stage.net_kw()) < 25


def test_an_export_that_nothing_can_make_moves_no_battery(variant):
    site = variant("chp", "points =")
    with staged([fault("meter_reversed", "grid", start_s=1)], site=site) as stage:
        assert max(stage.run_to(90)) < 110  # the plan may top up a little
        assert ("meter_suspect", "grid") in stage.events()


def test_a_reload_clears_no_suspicion():
    faults = [fault("meter_reversed", "grid", start_s=60), STEP_UP, fault("reload", "", 0, 200, 201)]
    with staged(faults, NO_CHP) as stage:
        stage.run_to(205)
        assert ("meter_suspect", "grid") in stage.events()
        assert max(stage.run_to(400)) < 275


@pytest.mark.parametrize(("ramp_kw_per_s", "late_s"), [(40, 0), (10, 3), (5, 3)])
@pytest.mark.parametrize("load", ["step", "ramp", "spikes"])
def test_an_inverter_that_ramps_is_waited_for_whatever_the_load_does(ramp_kw_per_s, late_s, load):
    numbers, spike_kw = random.Random(0), 0
    with staged([fault("meter_late", "grid", late_s, start_s=1)], NO_CHP) as stage:
        ramping(stage, "battery", ramp_kw_per_s)
        for second in range(20, 500):
            if numbers.random() < 0.04:
                spike_kw = 0 if spike_kw else numbers.uniform(30, 100)
            extra_kw = {"step": 150, "ramp": min(second - 20, 300), "spikes": 100 + spike_kw}[load]
            stage.station.extra_load_kw["electricity"] = extra_kw
            import_kw = stage.run_to(second)[-1]
            assert not {code for code, _ in stage.events()} & {"meter_suspect", "not_following"}
        assert load == "spikes" or import_kw == approx(150, abs=6)


def test_a_late_meter_is_waited_for_and_named():
    with staged([fault("meter_late", "grid", 12, start_s=1), STEP_UP], NO_CHP) as stage:
        stage.run_to(140)
        assert stage.run_to(400) == approx([150] * 260, abs=5)
        assert stage.events() == {("meter_late", "grid")}


def test_an_import_of_zero_with_no_export_meter_is_no_balance(variant):
    with staged(
        [fault("load_step", "electricity", 2.5, 60, 90)], *SELF_SUPPLY, site=variant("export_kw")
    ) as stage:
        stage.run_to(85)
        assert stage.net_kw() == approx(345, abs=5)
        stage.run_to(115)
        assert min(stage.run_to(300)) > -5


@pytest.mark.parametrize("kind", ["link_down", "link_hangs", "link_loses_writes"])
def test_a_power_that_is_not_delivered_does_not_wind_up(variant, kind):
    meters = f"{LINK}read.grid.import_kw.address = 1\nread.grid.export_kw.address = 2"
    faults = [fault(kind, "plc", 0, 60, 130), fault("load_step", "electricity", 0.5, 65)]
    with staged(faults, *SELF_SUPPLY, site=variant("read.grid", more=meters)) as stage:
        stage.run_to(125)
        assert stage.events() == {("link_down", "plc")}
        assert min(stage.run_to(200)) > -5
        assert (stage.net_kw(), stage.events()) == (approx(150, abs=5), set())


def test_no_link_waits_for_another(variant):
    scada = LINK + "timeout_s = 10\nwrite.grid.import_kw = { address = 1, absent = 9999 }"
    with staged([fault("link_hangs", "aux", start_s=30), STEP_UP], NO_CHP, site=variant(more=scada)) as stage:
        stage.run_to(126)
        assert stage.run_to(300) == approx([150] * 174, abs=5)


def test_two_batteries_share_one_total():
    faults = [fault("load_step", "electricity", 4, 60, 160), fault("load_step", "electricity", -0.7, 161)]
    with staged(
        faults, *SELF_SUPPLY, SECOND, "links.plc.read.second.soc={ address = 40, scale = 1000 }"
    ) as stage:
        for second in range(10, 400):
            stage.run_to(second)
            assert stage.net_kw() * stage.net_kw("second") >= 0
            if second in (150, 399):
                assert stage.net_kw("grid", "import_kw", "export_kw") == approx(0, abs=5)


def test_a_weak_battery_is_capped_and_its_meter_is_not_blamed():
    with staged([fault("derated", "battery", 0.1, start_s=1), STEP_UP], NO_CHP) as stage:
        stage.run_to(175)
        assert (stage.setpoint("battery", "discharge_kw"), stage.events()) == (
            approx(40, abs=1),
            {("not_following", "battery")},
        )


# --- The gate


def test_a_battery_with_a_fixed_power_stops_exporting_where_it_may_not():
    with staged(
        [fault("load_step", "electricity", -0.6)], *SELF_SUPPLY, "devices.battery.regulation=fixed"
    ) as stage:
        stage.run_to(150)
        assert (min(stage.run_to(400)), stage.net_kw()) == approx((0, 40), abs=2)


def test_a_boiler_with_a_dead_meter_keeps_its_setpoint():
    with staged([fault("meter_zero", "boiler")], NO_CHP) as stage:
        for minute in range(1, 50):
            stage.run_to(60 * minute)
            assert stage.setpoint("boiler", "heat_kw") == approx(100)
        assert ("not_following", "boiler") in stage.events()


def test_an_overload_far_beyond_the_limit_is_believed_and_planned_for():
    with staged([fault("overload", "electricity", 2.2)], "devices.battery.regulation=fixed") as stage:
        stage.run_to(210)
        assert "limit_exceeded: grid imports 3" in " ".join(stage.service.last.warnings)
        assert stage.run_to(300)[-1] == approx(150, abs=5)


def test_a_small_error_that_caused_an_export_stays_corrected_in_the_next_step():
    no_battery = "devices.battery.regulation=fixed", "devices.battery.in_service=0"
    chp_follows_the_load = "loads.electricity.demand_kw=45", "devices.grid.price=0.9"
    with staged([fault("load_step", "electricity", -0.04)], *no_battery, *chp_follows_the_load) as stage:
        assert stage.run_to(150)[-1] == approx(-1.8)
        stage.run_to(400)
        assert min(stage.run_to(1100)) == approx(0, abs=0.01)


# --- The process image and receipts


def test_a_trip_is_seen_while_the_database_is_down():
    with staged([fault("database_down", start_s=60), fault("trip", "boiler")]) as stage:
        stage.run_to(150)
        assert stage.setpoint("chp", "on") == 1
        stage.run_to(930)
        assert (stage.setpoint("chp", "on"), ("tripped", "boiler") in stage.events()) == (1, True)


@pytest.mark.parametrize("kind", ["link_down", "link_loses_writes", "kill"])
def test_a_command_that_did_not_arrive_is_not_held_against_the_device(kind):
    faults = [
        fault(kind, "plc" if kind != "kill" else "", 0, 60, 1500),
        fault("override_on", "chp", start_s=70),
    ]
    with staged(faults) as stage:
        for second in range(1505, 2700, 20):
            stage.run_to(second)
            assert ("not_following", "chp") not in stage.events()
        assert stage.station.plant.flows["chp"]["on"] == 1


def test_polls_that_wait_for_the_database_outlast_a_restart():
    with staged([fault("database_down", "", 0, 60, 400), fault("restart", "", 0, 305, 306)]) as stage:
        stage.run_to(440)
        assert set(range(T0 + 60, T0 + 290, 10)) <= set(stage.stored("telemetry", "import_kw", device="grid"))


# --- One writer


@pytest.mark.parametrize(
    "others", [[], [fault("database_down", start_s=60)], [fault("clock_step", "", -4000, 60)]]
)
def test_a_second_service_stands_by(others):
    with staged([*others, fault("second_service")]) as stage:
        stage.run_to(160)
        turns = []
        stage.wiring.on_new_commander = lambda: turns.append(stage.now)
        stage.run_to(1000)
        assert (turns, [("standby", "") in stage.events(host) for host in (0, 1)].count(True)) == ([], 1)


def test_a_standby_takes_over_before_the_watchdog_runs_out_and_keeps_the_override():
    faults = [
        fault("second_service", start_s=30),
        fault("override_on", "chp", start_s=60),
        fault("kill", "", 0, 200, 400),
    ]
    with staged(faults) as stage:
        for second in range(90, 600):
            stage.run_to(second)
            assert stage.setpoint("chp", "on") == 1
        assert (stage.wiring.last_commander, stage.events(0)) == ("second", {("standby", "")})


@pytest.mark.parametrize("has_heartbeat", [True, False])
def test_a_writer_that_was_cut_off_gives_way_to_the_standby(variant, has_heartbeat):
    site = variant() if has_heartbeat else variant("heartbeat")
    with staged([fault("second_service", start_s=30)], site=site) as stage:
        stage.run_to(100)
        cut_off = stage.hosts[0].controller._ports.connection
        cut_off.is_open = False
        stage.run_to(200)
        assert stage.wiring.last_commander == "second"
        cut_off.is_open, cut_off.has_database = True, False
        stage.run_to(210)
        turns = []
        stage.wiring.on_new_commander = lambda: turns.append(stage.now)
        stage.run_to(500)
        assert (turns, stage.wiring.last_commander) == ([], "second")


def test_a_service_that_starts_without_the_database_writes_nothing_beside_another():
    with staged([fault("database_down", start_s=60), fault("second_service")]) as stage:
        stage.run_to(100)
        turns = []
        stage.wiring.on_new_commander = lambda: turns.append(stage.now)
        stage.run_to(200)
        assert turns == []


def test_a_plc_that_clears_its_heartbeat_is_not_taken_for_a_dead_link():
    numbers = random.Random(0)
    with staged([STEP_UP], NO_CHP) as stage:
        for second in range(1, 300):
            stage.run_to(second)
            if numbers.random() < 0.5:
                stage.wiring.registers["plc"].write(stage.site.buses["plc"].heartbeat, 0)
            assert ("link_down", "plc") not in stage.events()


def test_a_restart_does_not_wait():
    with staged([fault("restart", "", 0, 100, 101)]) as stage:
        stage.run_to(104)
        assert stage.service.last.now >= T0 + 101


def test_a_longer_step_hides_no_setpoint(variant):
    faults = [fault("step_change", "", 60, 1020), fault("override_on", "chp", start_s=1021)]
    with staged(faults, site=variant("links.plc", "protocol", "host =", "address")) as stage:
        stage.run_to(1040)
        assert stage.setpoint("chp", "on") == 1


def test_a_restored_database_gets_the_setpoints_and_overrides_again(variant):
    faults = [fault("database_restored", "", 0, 30, 200), fault("override_on", "chp", start_s=60)]
    with staged(faults, site=variant("links.plc", "protocol", "host =", "address")) as stage:
        stage.run_to(240)
        assert (stage.setpoint("chp", "on"), len(stage.stored("override", "change"))) == (1, 1)

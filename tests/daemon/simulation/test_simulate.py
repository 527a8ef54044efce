"""The simulated plant's history and its real-time part. tests/deploy runs it as a process."""

from contextlib import closing

import pytest
import time_machine
from pytest import approx

from daemon.control.cycle import Cycle
from daemon.database.base import DatabaseError, Points, Query
from daemon.database.journal import Journal
from daemon.database.sqlite import SqliteDatabase
from daemon.settings.site_file import Overrides, example, load_settings
from daemon.simulation.history import fill_history
from daemon.simulation.real_time import RealTimeRun
from daemon.solving.job import solve_here
from ies_model.errors import InputError

pytestmark = pytest.mark.slow
HOUR = 3600
STEP = 1773136800  # 11:00 in Berlin
NOW = STEP + 20 * 60 + 40
QUICK = ["horizon.hours=4", "solver.marginal_costs=false", "advisory=false"]


class SimulatedSite:
    """The campus template with a database in memory."""

    def __init__(self, *assignments):
        self.settings = load_settings(example("campus.toml"), Overrides([*QUICK, *assignments], {}))
        self.database = SqliteDatabase(None)

    def start(self, now, days=1, stopping=lambda: False):
        """Fill in the history as `iesd simulate` does, and return the live plant."""
        with time_machine.travel(now, tick=False):
            return RealTimeRun(
                self.settings, self.database, *fill_history(self.settings, self.database, days, stopping)
            )

    def read(self, measurement, field, start=0, end=2**32, **tags):
        """A field's values by time."""
        (series,) = self.database.read([Query(measurement, field, {"site": "campus", **tags}, start, end)])
        return dict(row for rows in series for row in rows)

    def past(self, end):
        """The stored series that a restart must not rewrite."""
        fields = [("telemetry", "on"), ("telemetry", "soc"), ("cycle", "solve_s"), ("carbon", "position_kg")]
        return self.database.read([Query(*field, {}, 0, end) for field in fields])

    def command(self, start, valid_until, **setpoints):
        """Write a setpoint for every device and load, as a cycle would."""
        for name in [*self.settings.devices, "load_electricity", "load_heat"]:
            fields = setpoints.get(name, {}) | {"valid_until": valid_until}
            self.database.write([Points.one("setpoint", {"site": "campus", "device": name}, start, fields)])


@pytest.fixture
def site():
    simulated = SimulatedSite()
    with closing(simulated.database):
        yield simulated


def test_a_daemon_goes_on_from_the_history_and_the_plant_follows_it(site):
    plant = site.start(NOW)
    plant.advance(NOW)
    history = site.read("carbon", "position_kg")
    assert list(history) == list(range(STEP - 24 * HOUR, STEP, HOUR))
    with closing(Journal(None)) as journal:
        cycle = Cycle(site.settings, site.database, journal, solve_here)
        first = cycle.run(NOW + 5)
        assert [warning.partition(":")[0] for warning in first.warnings] == ["ledger_rebuilt"]
        assert first.window.state.carbon.position_kg == history[STEP - HOUR]
        for now in range(NOW + 60, STEP + 3 * HOUR + 60, 60):
            if now % HOUR < 60:
                outcome = cycle.run(now - now % HOUR)
                assert (outcome.status, outcome.warnings) == ("ok", [])
            plant.advance(now)
    assert set(site.read("carbon", "basis").values()) == {"metered"}
    positions, net = site.read("carbon", "position_kg"), site.read("carbon", "net_kg")
    assert positions[STEP + 2 * HOUR] == approx(sum(net.values()))
    for start in (STEP + HOUR, STEP + 2 * HOUR):
        for device, field in (("chp", "power_kw"), ("battery", "charge_kw"), ("battery", "discharge_kw")):
            setpoint_kw = site.read("setpoint", field, device=device)[start]
            measured_kw = site.read("telemetry", field, start, start + HOUR, device=device)
            # The tolerance is for the SoC, which is read up to a minute early.
            assert list(measured_kw.values()) == approx([setpoint_kw] * 60, abs=8)


def test_the_soc_moves_each_minute_and_the_plant_rests_when_setpoints_expire(site):
    plant = site.start(STEP, days=0)
    site.command(STEP, STEP + 30 * 60, battery={"charge_kw": 200})
    for now in range(STEP + 30, STEP + 2 * HOUR, 60):
        plant.advance(now)
    charge = list(site.read("telemetry", "charge_kw", device="battery").values())
    assert charge == [200] * 30 + [0] * 90
    socs = list(site.read("telemetry", "soc", STEP, device="battery").values())
    assert socs == approx([0.3 + min(minute, 30) * 200 * 0.95 / 60 / 800 for minute in range(1, 121)])
    made_kw = sum(
        site.read("telemetry", "heat_kw", device=name)[STEP + HOUR] for name in ("chp", "boiler", "heat_pump")
    )
    assert made_kw == approx(site.read("actual", "value", series="heat_load")[STEP + HOUR])
    assert max(site.read("forecast", "value", series="pv")) >= STEP + 28 * HOUR


def test_a_restart_rewrites_nothing_and_fills_only_what_is_missing(site):
    site.start(NOW).advance(NOW)
    before, soc = site.past(NOW + 1), site.read("telemetry", "soc", device="heat_tank")[NOW + 20]
    site.start(NOW + 10).advance(NOW + 10)
    assert site.past(NOW + 1) == before
    assert site.read("telemetry", "soc", device="heat_tank")[NOW + 20] == soc
    site.start(NOW + 5 * HOUR, days=3).advance(NOW + 5 * HOUR)
    assert site.past(NOW + 1)[:3] == before[:3]
    assert list(site.read("cycle", "status")) == list(range(STEP - 24 * HOUR, STEP + 6 * HOUR, HOUR))
    assert site.read("carbon", "position_kg")[STEP + 4 * HOUR] == approx(
        sum(site.read("carbon", "net_kg").values())
    )


def test_history_that_was_interrupted_is_completed(site):
    site.start(NOW, stopping=lambda: len(site.read("cycle", "status")) >= 5)
    assert len(site.read("cycle", "status")) == 5
    site.start(NOW + 60)
    assert list(site.read("carbon", "basis").values()) == ["metered"] * 24
    assert site.read("carbon", "position_kg")[STEP - HOUR] == approx(
        sum(site.read("carbon", "net_kg").values())
    )


def test_cycles_of_a_daemon_that_came_first_are_kept(site):
    with closing(Journal(None)) as journal:
        Cycle(site.settings, site.database, journal, solve_here).run(NOW)
    assert site.start(NOW + 5).advance(NOW + 5)
    assert site.read("cycle", "source") == {STEP: "safe_rule"}


def test_readings_and_setpoints_outlast_an_outage(site, monkeypatch):
    def down(_):
        raise DatabaseError("down")

    plant = site.start(STEP, days=0)
    site.command(STEP, STEP + HOUR, battery={"charge_kw": 100})
    assert plant.advance(STEP + 30)
    with monkeypatch.context() as patch:
        patch.setattr(site.database, "read", down)
        patch.setattr(site.database, "write", down)
        assert not plant.advance(STEP + HOUR + 90)
    assert plant.advance(STEP + HOUR + 150)
    assert list(site.read("telemetry", "charge_kw", device="battery").values()) == [100] * 60 + [0] * 3


def test_a_real_sites_data_is_left_alone(site):
    site.database.write(
        [Points.one("telemetry", {"site": "campus", "device": "grid"}, STEP, {"import_kw": 5})]
    )
    with pytest.raises(InputError, match="a name of its own"):
        site.start(NOW)
    assert site.read("forecast", "value") == site.read("simulation", "until") == {}


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--history-days=-1", "give 0 to 62"),
        ("--set=telemetry.battery.soc.measurement=bms", "mapped meters"),
    ],
)
def test_what_cannot_be_simulated_is_refused(cli, monkeypatch, option, message):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    code, _, errors = cli("simulate", example("campus.toml"), option)
    assert code == 2
    assert message in errors

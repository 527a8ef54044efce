"""The service's pages."""

from contextlib import closing

import pytest
import time_machine

from daemon import logs
from daemon.database import open_database
from daemon.service.fleet import Fleet
from daemon.service.metrics import Metrics
from daemon.service.routes import status_page
from daemon.service.web import serving
from daemon.settings.site_file import Overrides, example
from daemon.simulation.generated import GeneratedWorld
from daemon.solving.job import solve_here
from ies_model.errors import PlanningError
from tests.support import free_port

pytestmark = pytest.mark.slow
HOUR = 3600
START = 1773136800  # 11:00 in Berlin


class InProcessWorkers:
    """Stands in for the solver's workers. It fails with the text in `failure`, if that is set."""

    failure = None

    def solve(self, job):
        if self.failure:
            raise PlanningError(self.failure)
        return solve_here(job)

    def close(self):
        pass


def open_fleet(*paths, advisory=False):
    """A fleet of the campus template, which has forecasts, and any further site files."""
    overrides = Overrides(["horizon.hours=4", f"advisory={advisory}", f"service.port={free_port()}"], {})
    fleet = Fleet([example("campus.toml"), *paths], overrides, lambda _: InProcessWorkers())
    fleet.runner = fleet.runners[example("campus.toml")]
    with closing(open_database(fleet.runner.settings)) as database:
        GeneratedWorld(fleet.runner.settings, database, START).publish_forecasts(START)
    return closing(fleet)


@pytest.fixture
def fleet():
    with open_fleet() as opened:
        yield opened


def page(fleet, now):
    """The status page's HTML at this time, without its scripts."""
    with time_machine.travel(now):
        status, _, body = status_page(fleet, None)
    assert status == 200
    return body.decode().partition("</main>")[0]


def test_before_the_first_cycle_there_is_no_plan(fleet):
    text = page(fleet, START)
    assert "No plan yet" in text
    assert "The plan" not in text


def test_a_current_plan_shows_its_age_and_an_old_one_says_so(fleet):
    fleet.runner.run_cycle(START)
    current, old = page(fleet, START + 25 * 60), page(fleet, START + 3 * HOUR)
    for expected in ("25 min", "On an optimal plan", "valid until Tue 10 Mar 2026, 12:00", "<h2>Next"):
        assert expected in current
    assert "is old" not in current
    for expected in (
        "No cycle for 3 h",
        "setpoints expired at Tue 10 Mar 2026, 12:00",
        "The plan below is old",
    ):
        assert expected in old
    assert "<h2>Next" not in old
    assert old.count(">local control<") == len(fleet.runner.settings.devices)


def test_a_fallback_shows_its_reason_without_secrets_above_the_last_plan(fleet):
    logs.hide(["a-token-in-a-message"])
    setpoints = fleet.runner.run_cycle(START).decision.step
    with closing(open_database(fleet.runner.settings)) as database:
        GeneratedWorld(fleet.runner.settings, database, START).run_step(START, setpoints)
    fleet.workers.failure = "refused <b>a-token-in-a-message</b>"
    fleet.runner.run_cycle(START + HOUR)
    text = page(fleet, START + HOUR + 60)
    for expected in ("Fallback to the last good plan", "refused &lt;b&gt;***", "made 61 min ago", "<h2>Next"):
        assert expected in text


def test_the_rule_based_fallback_shows_when_no_plan_was_ever_made(fleet):
    fleet.runner.run_cycle(START - 30 * 24 * HOUR)
    text = page(fleet, START - 30 * 24 * HOUR)
    for expected in ("On the rule-based fallback", "No plan yet", "forecast_missing"):
        assert expected in text


def test_advisory_mode_gives_advice():
    with open_fleet(advisory=True) as fleet:
        fleet.runner.run_cycle(START)
        text = page(fleet, START)
    assert "Advisory mode" in text
    assert "Advice" in text
    assert ">Setpoint<" not in text


def test_a_fleet_has_an_index_that_leads_to_each_site(visit, tmp_path):
    other = tmp_path / "other.toml"
    other.write_text(f'extends = "{example("campus.toml")}"\nname = "R&D <north>/1"')
    with open_fleet(other, tmp_path / "absent.toml") as fleet, serving(fleet, Metrics(fleet)):
        fleet.runner.run_cycle(START)
        tab = visit(f"http://127.0.0.1:{fleet.service.port}/", 360)
        assert "Site files refused: 1" in tab.inner_text("main")
        for name, expected in (("R&D <north>/1", "No plan yet"), ("campus", "Planned cost")):
            tab.get_by_role("link", name=name).click()
            tab.wait_for_load_state()
            assert tab.inner_text("h1") == name
            assert expected in tab.inner_text("main")
            tab.get_by_role("link", name="All sites").click()
        assert status_page(fleet, "unknown")[0] == 404

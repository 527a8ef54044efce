"""`iesd study`."""

import csv
import json
import tomllib
from itertools import pairwise

import pandas as pd
import pytest

from daemon.settings.site_file import Overrides, example, load_settings
from daemon.simulation import study
from daemon.solving.job import solve_here
from ies_model import Site, State
from ies_model.planning.forecast import forecast_window
from tests.daemon.rig import SMALL
from tests.support import ROOT, reference

pytestmark = pytest.mark.slow
PARK = load_settings(example("park.toml"), Overrides([]))


@pytest.fixture
def short_sweeps(monkeypatch):
    """Two values for each sweep, solved one at a time."""
    for name, values in (
        ("PRICE_FACTORS", (1, 2)),
        ("TIER_FACTORS", (0.5, 1)),
        ("GROWTH_RATES", (0.2, 0.25)),
    ):
        monkeypatch.setattr(study, name, values)
    monkeypatch.setattr(study, "PRICE_SHARES", (0.15, 0.4))
    monkeypatch.setattr(study, "SUBSTITUTABLE_SHARES", (0.05, 0.3))
    monkeypatch.setattr(study, "MAX_PARALLEL_SOLVES", 1)


def test_the_parks_scenarios_are_the_reference_sites():
    for number, site in enumerate(study.scenario_sites(PARK.changed()), 1):
        settings = tomllib.loads(reference(f"cases/scenario-{number}/site.toml").read_text())
        settings.setdefault("solver", {})["effort"] = "quick"  # the template's, as is the next
        settings["devices"]["battery"]["regulation"] = "plant"
        assert site.model_dump() == Site.model_validate(settings).model_dump()


def test_the_parks_scenarios_reach_the_known_optima_and_each_sweep_moves_its_way(short_sweeps):
    day = pd.read_csv(ROOT / "tests/cases/park-day.csv", index_col=0, parse_dates=True)
    result = study.run_study(PARK, forecast_window(PARK, day, State()), solve_here).to_dict()
    known = tomllib.loads((ROOT / "tests/cases/park-cases.toml").read_text())
    for number, scenario in enumerate(result["scenarios"], 1):
        minimised = scenario["cost"]["total"] - (scenario["cost"]["carbon"] if number < 3 else 0)
        assert minimised == pytest.approx(known[f"scenario-{number}"]["minimised"], rel=1e-3)
    rises = {
        name: [later["cost"]["total"] > earlier["cost"]["total"] for earlier, later in pairwise(points)]
        for name, points in result["sweeps"].items()
    }
    assert rises == {
        "price_responsive_share": [False],
        "substitutable_share": [False],
        "carbon_price_per_t": [True],
        "tier_t": [False],
        "growth": [True],
    }
    assert (result["notes"], result["warnings"]) == ([], [])


def test_a_site_with_none_of_the_papers_markets_is_told_what_was_assumed(cli, tmp_path, short_sweeps):
    site, forecast, out = tmp_path / "site.toml", tmp_path / "day.csv", tmp_path / "out"
    text = SMALL.read_text().replace('"small"', '"=1+1<i>"')
    site.write_text(text[: text.index("ladder =")])
    times = pd.date_range("2024-03-12", periods=6, freq="h", tz="UTC", name="time")
    pd.DataFrame({"price": 0.2, "power": 200, "heat": 150}, times).to_csv(forecast)
    code, printed, _ = cli("study", site, "--forecast", forecast, "--out", out, "--json")
    result = json.loads(printed)
    assert (code, result) == (0, json.loads((out / "study.json").read_text()))
    totals = [scenario["cost"]["total"] for scenario in result["scenarios"]]
    assert totals[0] == totals[1] == pytest.approx(totals[3])
    assert totals[2] < totals[3] == totals[4]
    assert list(result["sweeps"]) == ["carbon_price_per_t", "tier_t", "growth"]
    for lacking in ("no ladder", "no demand response", "no green certificates", "no substitutions"):
        assert any(lacking in note for note in result["notes"])
    for name, count in (("scenarios.csv", 5), ("sweeps.csv", 6)):
        rows = list(csv.DictReader((out / name).read_text().splitlines()))
        assert [row["site"] for row in rows] == ["'=1+1<i>"] * count
    assert "=1+1&lt;i&gt;" in (out / "study.html").read_text()

"""What the commands add to the reader."""

import json

import pytest

from tests.daemon.rig import SMALL

HEAD = "entity_id,state,last_changed\n"


@pytest.mark.parametrize("field", ["on", "in_service", "manual"])
@pytest.mark.parametrize(
    "words", [("off", "on"), ("FALSE", "True"), ("Stopped", "RUNNING"), ("Aus", "ein"), ("0", "yes")]
)
def test_ingest_reads_a_status_in_words(cli, tmp_path, field, words):
    cells = [words[0], "unavailable", words[1]]
    rows = [f"switch.chp,{cell},2026-11-09T2{hour}:00:00.000Z\n" for hour, cell in enumerate(cells)]
    (path := tmp_path / "history.csv").write_text(HEAD + "".join(rows) + "sensor.x,5,2026-11-09T20:00:00Z\n")
    flags = ["--kind", "telemetry", "--column", f"chp.{field}=switch.chp", "--set", f"state_dir={tmp_path}"]
    code, out, errors = cli("ingest", SMALL, path, "--json", *flags)
    assert (code, json.loads(out)["series"]) == (0, {f"chp.{field}": [0, None, 1]})
    assert "Stored 2 values as telemetry in SQLite" in errors


def test_a_status_word_is_no_power(cli, tmp_path):
    (path := tmp_path / "history.csv").write_text("time,chp.on,chp.power_kw\n2026-11-09T20:00Z,on,on\n")
    code, _, errors = cli("ingest", SMALL, path, "--kind", "telemetry", "--dry-run")
    assert (code, "column 'chp.power_kw': line 2: 'on' is not a number" in errors) == (2, True)


def test_a_limit_gets_its_least_value_within_a_step(cli, tmp_path):
    rows = [
        f"2024-03-12T00:{minute:02}Z,0.01,200,0,{limit}"
        for minute, limit in [(0, 900), (15, 900), (30, 120), (45, 900)]
    ]
    (path := tmp_path / "day.csv").write_text("\n".join(["time,price,power,heat,limit", *rows]))
    flags = ["--set", 'devices.grid.import_max_kw={series = "limit"}', "--set", "horizon.hours=1"]
    _, out, _ = cli("plan", SMALL, "--forecast", path, "--json", *flags)
    assert json.loads(out)["devices"]["grid"]["import_kw"] == [120]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name\u00a0= 'x'", r"column 5); there is a no-break space (U+00A0)"),
        ("# \u00a0\npenalty_per_kwh = 1\u202f000", "narrow no-break space"),
        ("name = \u201cx\u201d", 'type " instead'),
        ("name = x", "check the quotes"),
    ],
)
def test_an_odd_character_in_a_site_file_is_named(cli, tmp_path, text, message):
    (path := tmp_path / "site.toml").write_text(text)
    code, _, errors = cli("check", path)
    assert (code, message in errors) == (2, True), errors


@pytest.mark.parametrize(
    ("text", "message"),
    [("", "state file is empty"), ("\ufeff \n", "is empty"), ("{\u00a0}", "no-break space")],
)
def test_what_is_wrong_with_a_state_file_is_named(cli, tmp_path, text, message):
    (path := tmp_path / "state.json").write_text(text)
    code, _, errors = cli("plan", SMALL, "--forecast", "unread.csv", "--state", path)
    assert (code, message in errors) == (2, True), errors

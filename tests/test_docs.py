"""The manual's generated parts are current, and every example in it is run or validated.

- A command of iesd goes through the real parser. Any other must be valid shell, and the files, modules,
  targets and extras that it names must exist. tests/test_guide.py also runs the tutorial's commands.
- A TOML block must load as a site file: by itself, or on top of a template or the page's earlier blocks.
  If it needs devices that no template has, give the page a site in `tests/manual/sites/PAGE*.toml`.
- A Python block runs, a JSON block parses, and `key = value` in a sentence must fit the site file's schema.
"""

import json
import re
import subprocess
import sys
import tomllib
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import pytest

from daemon.service.metrics import GAUGES
from daemon.settings.keys_page import key_tables
from daemon.settings.reference import SCHEMA_FILE, json_schema
from daemon.settings.warnings_page import warning_tables
from ies_model import State
from ies_model.events import Code
from tests.manual import checks
from tests.manual.pages import PAGES, blocks, commands, inline_code, scripts, toml_fragments
from tests.support import ROOT

TEMPLATES = sorted(ROOT.glob("config/*.toml"), key=lambda file: file.stem != "campus")
OTHER_PROGRAMS_TABLES = {"project", "agent", "outputs"}  # of pyproject.toml and of Telegraf
KEY_AND_VALUE = re.compile(r'[a-z_][\w.]+ = (["\[{].*|[\d.-]+|true|false)')
# A sentence may also say what the plant reports, or name the device type that the manual adds.
NOT_OF_A_SITE_FILE = re.compile(
    r'(on|soc|manual|in_service) = (\d|true|false)|type = "ev_charger"|.*(\.\.\.|…)'
)
PROGRAMS = ("iesd", "make", "python", "python3", "pytest", "pip", "docker", "sudo")

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def test_the_generated_files_are_current():
    assert (ROOT / "docs/keys.md").read_text() == key_tables(), "run make docs"
    assert (ROOT / "config" / SCHEMA_FILE).read_text() == json_schema(), "run make docs"


def test_the_page_of_keys_names_every_key_and_repeats_no_row():
    page = key_tables()
    rows = re.findall(r"(?m)^\| `.*", page)
    assert len(rows) == len(set(rows))
    named = set(re.findall(r"\w+", " ".join(re.findall(r"(?m)^(?:### .*|\| `\w+`)|`\[?\w+\.[A-Z]+", page))))
    tables = [checks.SCHEMA, *checks.SCHEMA["$defs"].values()]
    assert {key for table in tables for key in table.get("properties", {})} - named == set()


def test_the_schema_takes_the_examples_and_finds_a_misspelt_key(tmp_path):
    (tmp_path / "bad.toml").write_text('extends = "park.toml"\ndevices.battery.soc_mn = 0.2')
    check = [sys.executable, "-m", "check_jsonschema", "--schemafile", ROOT / "config" / SCHEMA_FILE]
    assert subprocess.run([*check, *ROOT.glob("config/*.toml")], capture_output=True).returncode == 0
    assert subprocess.run([*check, tmp_path / "bad.toml"], capture_output=True).returncode == 1


def test_the_python_example_runs(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec(blocks("docs/architecture.md", "python")[0], {})
    assert capsys.readouterr().out == "optimal 16500.0\n"


def test_every_warning_and_metric_is_explained():
    warnings, operations = ((ROOT / "docs" / page).read_text() for page in ("warnings.md", "operations.md"))
    assert warnings == warning_tables(), "run make docs"
    assert [code for code in Code if f"`{code}`" not in warnings] == []
    assert [gauge for gauge in GAUGES if f"`iesd_{gauge}`" not in operations] == []


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", file.read_text())
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]


def test_the_readme_links_to_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in ROOT.glob("docs/*.md") if f"(docs/{page.name})" not in readme] == [
        "index.md"
    ]


def test_the_manual_stays_short():
    assert sum(len(page.read_text().split()) for page in ROOT.glob("docs/*.md")) < 32_000


def test_the_site_builds_strictly_with_search_and_loads_nothing_from_elsewhere(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    build = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert build.returncode == 0, build.stderr
    index = (tmp_path / "search/search_index.json").read_text().lower()
    for words in ("absorption chiller", "genset", "model predictive control"):
        assert words in index
    for page in tmp_path.glob("*.html"):
        assert re.findall(r'<(?:script|link|img)[^>]*"(?:https?:)?//[^>]*', page.read_text()) == []


@contextmanager
def noting(faults, example):
    """Note an example's fault and go on, so that one run shows all the faults of a page."""
    try:
        yield
    except (AssertionError, ValueError) as error:
        faults.append(f"{example}\n  -> {error}")


@each_page
def test_commands_are_valid(page):
    faults = []
    for script in scripts(page):
        assert subprocess.run(["bash", "-n"], input=script, text=True).returncode == 0, script
        for words in commands(script):
            with noting(faults, " ".join(words)):
                checks.check_command(words)
    assert not faults, "\n".join(faults)


@each_page
def test_code_within_sentences_is_valid(page):
    faults = []
    for code in (part for whole in inline_code(page) for part in whole.split(" && ")):
        with noting(faults, code):
            first, *rest = code.split() or [""]
            if rest and Path(first).name in PROGRAMS:
                checks.check_command([first, *rest], whole=False)
            elif KEY_AND_VALUE.fullmatch(code) and not NOT_OF_A_SITE_FILE.match(code):
                checks.check_loose_keys(tomllib.loads(code))
            else:
                checks.check_path(code)
    assert not faults, "\n".join(faults)


@each_page
def test_site_file_fragments_load(page, tmp_path):
    faults, earlier = [], []
    page_sites = list((ROOT / "tests/manual/sites").glob(f"{page.stem}*.toml"))
    for fragment in toml_fragments(page):
        with noting(faults, fragment):
            first_key = re.search(r"(?m)^\[*([\w-]+)", fragment)[1]
            if OTHER_PROGRAMS_TABLES & set(re.findall(r"(?m)^\[+(\w+)", fragment)):
                tomllib.loads(fragment)
            elif not re.search(r"(?m)^\[", fragment) and first_key not in checks.SCHEMA["properties"]:
                for line in re.split(r"\n(?=\w)", fragment):  # alternatives may repeat a key
                    checks.check_loose_keys(tomllib.loads(line))
            else:
                sites = [*page_sites, TEMPLATES[0], *reversed(earlier), *TEMPLATES[1:], None]
                earlier.append(load_fragment(fragment, sites, tmp_path))
    assert not faults, "\n".join(faults)


def load_fragment(fragment, sites, folder):
    """Load a fragment. If it extends a template, it is loaded on that one alone."""
    fragment = re.sub(r'"\$argon2id.*…"', '"$argon2id$v=19$m=65536,t=3,p=4$salt$hash"', fragment)
    if extends := re.search(r'(?m)^extends = "(.*?)".*\n', fragment):
        named = [site for site in TEMPLATES if site.name == Path(extends[1]).name]
        return checks.load_on_a_site(fragment.replace(extends[0], ""), named or sites, folder)
    return checks.load_on_a_site(fragment, sites, folder)


@each_page
def test_python_and_json_blocks_work(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    for text in blocks(page, "json"):
        if "devices" in (parsed := json.loads(text)) and "status" not in parsed:
            State.model_validate(parsed)
    for code in blocks(page, "python"):
        if (
            "@register_device" in code
        ):  # tests/daemon/test_added_device.py runs it, and removes the type again
            continue
        names = {
            "site_dict": tomllib.loads((ROOT / "config/park.toml").read_text()),
            "state_dict": {},
            "forecast": pd.read_csv("tests/cases/park-day.csv", index_col=0, parse_dates=True),
        }
        exec(code, names)


@pytest.mark.parametrize(
    "line",
    [
        "iesd plan site.toml",
        "iesd backtest site.toml --plant real > result.txt",
        "until iesd chek site.toml; do sleep 1; done",
        "iesd run site.toml --set devices.battery.soc_mn=0.2",
        "iesd backtest site.toml \\\n --vary solver.effort=fast,exact",
        "TEST_INFLUXDB_URL=x make test-db",
        "python -m tests.benchmarks.nothing",
        "python -m tests.benchmarks.savings --no-such-flag",
        "pip install '.[profibus]'",
        "cp deploy/nothing /etc",
    ],
)
def test_a_wrong_command_is_found(line):
    with pytest.raises(AssertionError):
        for words in commands(line):
            checks.check_command(words)


@pytest.mark.parametrize("code", ["iesd chek", "iesd check --db", "iesd ingest --kind measured"])
def test_a_wrong_mention_is_found(code):
    with pytest.raises(AssertionError):
        checks.check_command(code.split(), whole=False)


def test_a_wrong_key_or_value_is_found(tmp_path):
    with pytest.raises(AssertionError):
        checks.check_loose_keys({"regulation": "automatic"})
    with pytest.raises(AssertionError, match="soc_min"):
        checks.load_on_a_site("[devices.battery]\nsoc_min = 1.5", [*TEMPLATES, None], tmp_path)

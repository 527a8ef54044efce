"""The docs say what the product does."""

import re
import subprocess
import sys

import pytest

from daemon.service.metrics import GAUGES
from daemon.settings.reference import SCHEMA_FILE, json_schema, key_tables, with_event_table
from ies_model.events import Code
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def test_the_generated_files_are_current():
    assert (ROOT / "docs/keys.md").read_text() == key_tables(), "run make docs"
    assert (ROOT / "config" / SCHEMA_FILE).read_text() == json_schema(), "run make docs"


def test_the_schema_takes_the_examples_and_finds_a_misspelt_key(tmp_path):
    (tmp_path / "bad.toml").write_text('extends = "park.toml"\ndevices.battery.soc_mn = 0.2')
    check = [sys.executable, "-m", "check_jsonschema", "--schemafile", ROOT / "config" / SCHEMA_FILE]
    assert subprocess.run([*check, *ROOT.glob("config/*.toml")], capture_output=True).returncode == 0
    assert subprocess.run([*check, tmp_path / "bad.toml"], capture_output=True).returncode == 1


def test_the_python_example_runs(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec(blocks("docs/architecture.md", "python")[-1], {})
    assert capsys.readouterr().out == "optimal 16500.0\n"


def test_every_warning_and_metric_is_explained():
    page = (ROOT / "docs/operations.md").read_text()
    assert page == with_event_table(page), "run make docs"
    names = [*map(str, Code), *(f"iesd_{gauge}" for gauge in GAUGES)]
    assert [name for name in names if f"`{name}`" not in page] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", file.read_text())
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]

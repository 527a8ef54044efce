"""The examples of feeds, links and sums are valid site files."""

import re

import pytest

from daemon.settings.site_file import Overrides, example, load_settings
from tests.support import ROOT

PER_KWH = ["name=works", "devices.grid.price.scale=1", "devices.grid.export_price.scale=1"]


def examples(page):
    return re.findall(r"```toml\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


LINKS = examples("links.md")


@pytest.mark.parametrize("text", [*examples("feeds.md"), LINKS[0], *LINKS[2:]])
def test_an_example_loads_on_the_campus(tmp_path, text):
    (site := tmp_path / "site.toml").write_text(f'extends = "{example("campus.toml")}"\n{text}')
    settings = load_settings(site, Overrides(PER_KWH))
    assert settings.feeds or settings.links or len(settings.mapped_meters) == text.count("measurement =")


def test_a_polled_point_can_be_a_series(tmp_path):
    (base := tmp_path / "base.toml").write_text(f'extends = "{example("campus.toml")}"\n{LINKS[0]}')
    (site := tmp_path / "site.toml").write_text(f'extends = "{base}"\n{LINKS[1]}')
    assert ("meters", "heat_kw") in load_settings(site, Overrides(PER_KWH)).links["plc"].polled

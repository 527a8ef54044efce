"""The ledger's statement, in a real browser."""

import pytest

from tests.daemon.ledger.office import PEAK, Office
from tests.daemon.rig import T0


@pytest.mark.slow
def test_the_statement_shows_the_sealed_figures_with_their_notes_and_fits_the_paper(
    make_rig, cli, visit, tmp_path
):
    source = "<b>UBA</b> 2023"
    office = Office(
        make_rig(PEAK, f"devices.gas.emission_source={source}", "devices.grid.contract_kg_per_kwh=0.1"), cli
    )
    office.meter([*range(12), *range(14, 30)])
    office.samples("chp", [80] * 8, T0, field="power_kw")
    office.book(30)
    digest = office.close(23)["digest"]
    office.meter([0], gas=700)
    office.rebook(0, 1, reason="the gas meter was read wrongly")
    assert office.run("ledger", "--report", tmp_path / "statement.html")[:2] == (0, "")

    tab = visit((tmp_path / "statement.html").as_uri(), width=688)  # A4, less the margins
    tab.emulate_media(media="print")
    text = " ".join(tab.inner_text("body").split())
    for shown in [
        "Adjustment: +40.00 EUR and +0.100 t CO₂",
        "2 hours are missing",
        "Energy gas 280.00",
        "Demand charge grid 1,000.00",
        "Scope 1: fuel 1.120",
        "scope 2 is 0.280 t",
        "March 2024 2.620 2 359.00",
        "Metered 28 93.3%",
        "the gas meter was read wrongly adjustment",
        source,
        digest,
    ]:
        assert shown in text
    assert tab.evaluate("document.documentElement.scrollWidth") <= 688

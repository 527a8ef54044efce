"""A bad site, state or forecast is refused with a message that names the cause."""

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from ies_model import InputError, Site, State
from ies_model.planning.forecast import forecast_window
from tests.ies_model.tiny import (
    boiler,
    case,
    chp,
    converter,
    grid,
    heat_pump,
    hold,
    renewable,
    storage,
    supply,
)


def banded(*spans, **keys):
    return grid(
        {"bands": {f"band_{i}": {"price": 1, "hours": [span]} | keys for i, span in enumerate(spans)}}
    )


BAD_DEVICES = [
    (grid(prize=1), "prize\n.*not permitted"),
    (grid(import_max_kw=-1), "import_max_kw\n.*greater than or equal to 0"),
    (grid(float("nan")), "price"),
    (grid(kwh_per_unit=0), "kwh_per_unit"),
    ({"type": "reactor"}, "expected tags"),
    (banded("00:00-12:00", "11:00-24:00"), "overlap at 11:00"),
    (banded("00:00-12:00", "12:30-24:00"), "gap at 12:00"),
    (banded("00:00-24:00", weekdays=["mon"]), "gap at 00:00 on tue"),
    (banded("6-22"), 'write it like "22:00-06:00"'),
    (supply("waste_heat", 1), "cannot be bought"),
    (chp((100, 100, 150)), "200 kW of power and heat from 150 kW"),
    (boiler(efficiency=92), "efficiency"),
    (boiler(heat_min_kw=101), "heat_min_kw is above heat_max_kw"),
    (boiler(holds=[hold(True, 0, 1)]), "can be held on"),
    (chp(holds=[hold(True, 2, 1)]), "until must come after from"),
    (chp(holds=[{"on": True, "from": "2024-01-15T00:00", "until": "2024-01-16T00:00"}]), "timezone"),
    (heat_pump(cop=0), "cop\n.*greater than or equal to 0.01"),
    (converter("heat", {"heat": 2}), "may not be called heat"),
    (storage(soc_min=0.2), "soc_final .* outside the band"),
    (storage(soc_min=0.8, soc_max=0.2), "above soc_max"),
    (storage(soc_max=90), "soc_max"),
]
RESPONSE = {"supply": "grid", "share": 0.1, "reference_price": 1, "elasticity": {}}
RESPONDING = {"electricity": {"demand_kw": 1, "price_response": RESPONSE}}
BAD_SETTINGS = [
    ({"timezone": "Berlin"}, "IANA name"),
    ({"horizon": {"step_minutes": 20}}, "15, 30 or 60"),
    ({"devices": {}}, "at least 1"),
    ({"devices": {"Grid": grid()}}, "lower case: grid"),
    ({"devices": {"load_electricity": grid()}}, "belongs to the load"),
    ({"loads": {"waste_heat": {"demand_kw": 1}}}, "only on offer"),
    ({"loads": RESPONDING}, "not a supply with price bands"),
    ({"loads": RESPONDING, "devices": {"grid": banded("00:00-24:00")}}, "a column for each of band_0"),
    ({"substitutions": {"x": {"from": "heat", "to": "gas", "ratio": 1}}}, "there is no .* load"),
    ({"certificates": {"price": 1, "price_ratio": 0.5}}, "set quota_share"),
    ({"carbon": {"quadratic": {"grid": [0, 0, -1]}}}, "quadratic.grid.2"),
]


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"devices": {"x": device}}, text) for device, text in BAD_DEVICES] + BAD_SETTINGS,
)
def test_a_bad_site_is_refused_with_its_cause(settings, message):
    with pytest.raises(ValidationError, match=message):
        Site.model_validate({"devices": {"grid": grid()}} | settings)


@pytest.mark.parametrize("soc", [57, -0.1, float("nan"), float("inf"), "full"])
def test_an_soc_that_is_no_fraction_is_refused_by_name(soc):
    with pytest.raises(ValidationError, match=r"devices\.battery\.soc"):
        State.model_validate({"devices": {"battery": {"soc": soc}}})


def window_of(change, state=None):
    """The window of a good forecast after `change` has been applied to it."""
    devices = {"grid": grid(), "pv": renewable({"series": "pv"})}
    tiny = case(devices, {"electricity": {"demand_kw": {"series": "load"}}}, hours=2)
    return forecast_window(tiny.site, change(tiny.forecast.assign(load=10.0, pv=0.0)), state or State())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.drop(columns="load"), r"load \(for loads.electricity.demand_kw\)"),
        (lambda table: table.assign(load=[1, np.nan]), "load has no value at 2024-01-15T01:00:00Z"),
        (lambda table: table.assign(load=[1, np.inf]), "load is inf"),
        (lambda table: table.assign(load=[1, -2]), "load is -2 .* at least 0"),
        (lambda table: table.assign(pv=[1, -50]), "pv is -50"),
        (lambda table: table.assign(load=["1", "high"]), "load holds text"),
        (lambda table: pd.concat([table, table["load"]], axis=1), "more than one column"),
        (lambda table: table.iloc[:1], "covers 1 steps"),
        (lambda table: table.iloc[::-1], "not 60 minutes later"),
        (lambda table: table.tz_localize(None), "with a zone"),
        (lambda table: table.set_axis(pd.DatetimeIndex([table.index[0], pd.NaT])), "index of times"),
    ],
)
def test_a_bad_forecast_is_refused_with_its_cause(change, message):
    with pytest.raises(InputError, match=message):
        window_of(change)


def test_a_forecast_in_another_zone_means_the_same_instants():
    assert window_of(lambda table: table.tz_convert("Asia/Kathmandu")).times[0] == 1705276800


def test_a_state_for_an_unknown_device_is_refused():
    with pytest.raises(InputError, match=r"devices\.batery, which the site lacks"):
        window_of(lambda table: table, State.model_validate({"devices": {"batery": {"soc": 0.5}}}))

"""Real exports from portals and dashboards give their known figures."""

import pytest

from daemon.files.reader import read_series
from tests.support import reference


def export(name, timezone="Europe/Berlin"):
    return read_series(reference(f"data/exports/{name}.csv"), timezone=timezone, wanted=()).frame


def test_smard_prices():
    price = export("smard_de_prices_2023-10-28_30").iloc[:, 0]
    assert (len(price), price.sum()) == (73, pytest.approx(4805.81))
    assert price["2023-10-29T00:00Z":"2023-10-29T01:00Z"].tolist() == [0.01, 0.02]


def test_entsoe_load_names_its_own_zone():
    frame = export("entsoe_load_DE-LU_2023_dst_days", timezone="Asia/Tokyo")
    assert (len(frame), frame.isna().sum().tolist()) == (576, [0, 4])
    load_kw = frame["actual_total_load"]
    assert load_kw["2023-10-29T00:00Z"] == pytest.approx(37_958_630)
    assert load_kw["2023-10-29T01:00Z"] == pytest.approx(37_898_240)


def test_netznoe_energy():
    load_kw = export("netznoe_meter_2024-10-27", "Europe/Vienna")["verbrauch"]
    assert (len(load_kw), load_kw.sum() / 4, load_kw.iloc[1]) == pytest.approx((101, 27.754, 0.276))


@pytest.mark.parametrize(
    ("name", "total_kwh"), [("grafana_pv_meter", 634), ("chronograf_influxdb_meter", 622.6)]
)
def test_counters(name, total_kwh):
    power_kw = export(name).iloc[:, 0]
    assert power_kw.index.to_series().diff().nunique() == 1
    assert power_kw.sum() == pytest.approx(total_kwh)

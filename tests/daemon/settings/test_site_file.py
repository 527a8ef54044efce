"""Loading a site file: its layers, its paths, and the messages for a bad one."""

import codecs
import json

import pytest

from daemon.settings.site_file import Overrides, example, load_settings
from ies_model import InputError, Site
from tests.daemon.rig import SMALL


@pytest.fixture
def load(tmp_path):
    def load(text="", *assignments):
        (tmp_path / "site.toml").write_text(f"extends = {json.dumps(str(SMALL))}\n{text}")
        return load_settings(tmp_path / "site.toml", Overrides(assignments))

    return load


def test_each_layer_beats_the_one_before(load, tmp_path, monkeypatch):
    def floor(*arguments):
        return load(*arguments).devices["battery"].soc_min

    text = "devices.battery.soc_min = 0.15"
    assert (floor(), floor(text)) == (0.1, 0.15)
    (tmp_path / "secrets").mkdir()
    (tmp_path / "secrets/iesd_devices__battery__soc_min").write_text("0.2\n")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path / "secrets"))
    assert floor(text) == 0.2
    monkeypatch.setenv("IESD_DEVICES__BATTERY__SOC_MIN", "0.25")
    assert floor(text) == 0.25
    assert floor(text, "devices.battery.soc_min=0.3") == 0.3
    assert load(text).devices["battery"].capacity_kwh == 200


def test_the_environment_takes_every_kind_of_value(load, monkeypatch):
    variables = {
        "STORE__URL": "http://127.0.0.1:1/",
        "STORE__USERNAME": "123",
        "STORE__PASSWORD": "[1]",
        "STORE__TOKEN": "",
        "HORIZON__STEP_MINUTES": "15",
        "ADVISORY": "true",
        "NAME": "42",
        "DEVICES__GAS__PRICE": "0.07",
        "DEVICES__GRID__PRICE__SCALE": "2",
        "DEVICES__CHP__POINTS": '[{"power_kw": 1, "heat_kw": 1, "fuel_kw": 3}]',
        "SERIES__HEAT__REGRESSORS": '["temperature"]',
        "CARBON__LADDER__TIERS": "3",
    }
    for name, value in variables.items():
        monkeypatch.setenv(f"IESD_{name}", value)
    site = load()
    database = site.store
    assert (database.url, database.username, database.password.get_secret_value()) == (
        "http://127.0.0.1:1",
        "123",
        "[1]",
    )
    assert (site.horizon.step_minutes, site.horizon.hours, site.advisory, site.name) == (15, 6, True, "42")
    assert (site.devices["gas"].price, site.devices["grid"].price.scale) == (0.07, 2)
    assert (site.devices["chp"].points[0].fuel_kw, site.carbon.ladder.tiers) == (3, 3)
    assert "temperature" in site.all_series


def test_a_secret_file_gives_the_token(load, tmp_path, monkeypatch):
    (tmp_path / "secrets").mkdir()
    (tmp_path / "secrets/iesd_store__token").write_text("{s3cret}\n")
    (tmp_path / "secrets/someone_elses").write_text("x")
    monkeypatch.setenv("IESD_SECRETS_DIR", str(tmp_path / "secrets"))
    settings = load()
    assert settings.store.token.get_secret_value() == "{s3cret}"
    assert "s3cret" not in repr(settings) + settings.site_json


def test_another_kind_of_signal_replaces_the_inherited_one(load):
    assert "price" not in load("devices.grid.price.bands.all = { price = 1 }").series


def test_relative_paths_belong_to_their_file_and_no_name_leaves_the_state_folder(load, tmp_path):
    assert load('state_dir = "state"\nname = "../.."').folder.resolve().parent == tmp_path / "state"


def test_long_names_get_folders_of_their_own(load):
    folders = {load(f'name = "{"熱" * 90}{end}"').folder.name for end in "ab"}
    assert [len(name) < 255 for name in folders] == [True, True]


BANDS = "[devices.grid.price.bands]\na = {{ price = 1, hours = ['{}'] }}\nb = {{ price = 2, hours = ['{}'] }}"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("devices.battery.soc_mn = 0.2", "devices.battery.soc_mn: unknown key; did you mean soc_min?"),
        ("[stor]", "stor: unknown key; did you mean store?"),
        ("devices.battery.soc_final = 0.05", "devices.battery: soc_final (0.05) is outside the band; set it"),
        (
            "devices.chp.points = [{ power_kw = 9, heat_kw = 9, fuel_kw = 9 }]",
            "devices.chp.points[0]: this point gives",
        ),
        (BANDS.format("00:00-13:00", "12:00-24:00"), "devices.grid.price: bands a and b overlap at 12:00"),
        (BANDS.format("00:00-11:30", "12:00-24:00"), "devices.grid.price: the bands leave a gap at 11:30"),
        (
            "devices.boiler.heat_max_kw = -1",
            "devices.boiler.heat_max_kw: should be greater than or equal to 0",
        ),
        ("devices.boiler.heat_max_kw = nan", "devices.boiler.heat_max_kw: should be"),
        ("devices.pump = { type = 'pump' }", "devices.pump: unknown type pump; use one of"),
        ("devices.pump = { type = 'heat_pump', cop = 3 }", "devices.pump.heat_max_kw: missing; add this key"),
        ("devices.Dump = { type = 'dump', carrier = 'heat' }", "devices.Dump: write the name in lower case"),
        ("timezone = 'Berlin'", 'timezone: unknown time zone "Berlin"'),
        ("horizon.hours = 100000", "horizon.hours: should be less than or equal to 744"),
        (
            "telemetry.battery.level = { measurement = 'm' }",
            "telemetry.battery.level: no such field; use one of",
        ),
        ("series.haet.forecast = 'builtin'", "series.haet: nothing uses this series"),
        ("name = 'a", "not valid TOML"),
        (
            "".join(f"devices.d{n} = {{ type = 'dump', carrier = 'heat' }}\n" for n in range(501)),
            "at most 500",
        ),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_file_is_refused_with_its_key_and_the_fix(load, text, message):
    with pytest.raises(InputError) as refusal:
        load(text)
    assert "site.toml: " in str(refusal.value)
    assert message in str(refusal.value)


@pytest.mark.parametrize(
    "assignment",
    [
        "store.url=http://me:s3cret@127.0.0.1",
        "store.pasword=s3cret",
        "store.password=s3cret",
        "s3cret",
        "store=s3cret",
    ],
)
def test_no_refusal_shows_a_secret(load, assignment):
    with pytest.raises(InputError) as refusal:
        load("", assignment)
    assert "s3cret" not in str(refusal.value)


@pytest.mark.parametrize(
    ("name", "message"), [("IESD_STORE_URL", "IESD_STORE_URL names no"), ("IESD_STORE", "store")]
)
def test_a_misspelt_variable_is_refused(load, monkeypatch, name, message):
    monkeypatch.setenv(name, "s3cret")
    with pytest.raises(InputError, match=message) as refusal:
        load()
    assert "s3cret" not in str(refusal.value)


def test_the_variables_that_kubernetes_adds_for_a_service_are_ignored(load, monkeypatch):
    for name in ("KUBERNETES_SERVICE_HOST", "IESD_SERVICE_HOST", "IESD_SERVICE_PORT", "IESD_PORT_9469_TCP"):
        monkeypatch.setenv(name, "1")
    monkeypatch.setenv("IESD_SERVICE__PORT", "2")
    assert load().service.port == 2


def test_extends_may_not_circle_or_run_on(tmp_path):
    for number in range(30):
        (tmp_path / f"{number}.toml").write_text(f'extends = "{(number + 1) % 30}.toml"')
    (tmp_path / "self.toml").write_text('extends = "./self.toml"')
    (tmp_path / "orphan.toml").write_text('extends = "absent.toml"')
    for name, message in [("0", "16 files deep"), ("self", "circle"), ("orphan", "absent.toml")]:
        with pytest.raises(InputError, match=message):
            load_settings(tmp_path / f"{name}.toml")


@pytest.mark.parametrize(("mark", "encoding"), [(codecs.BOM_UTF8, "utf-8"), (b"", "utf-16"), (b"", "cp1252")])
def test_a_file_saved_on_windows_loads(tmp_path, mark, encoding):
    text = SMALL.read_text().replace('"small"', '"Mühle"').replace("\n", "\r\n")
    (tmp_path / "site.toml").write_bytes(mark + text.encode(encoding))
    assert load_settings(tmp_path / "site.toml").name == "Mühle"


@pytest.mark.parametrize("name", ["park", "campus", "trigeneration"])
def test_what_workers_get_is_the_same_site(name):
    hold = "devices.chp.holds=[{ on = true, from = 2027-01-01T00:00:00+01:00, until = 2027-01-02T00:00:00Z }]"
    settings = load_settings(example(f"{name}.toml"), Overrides([hold]))
    assert Site.model_validate_json(settings.site_json) == settings.changed()

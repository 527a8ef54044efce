"""Signing in and acting from the page, in a fleet of two sites that each have an operator."""

import io
import json
import re
from contextlib import closing
from functools import cache
from types import SimpleNamespace

import pytest
import requests
import time_machine

from daemon.control.history import read_history
from daemon.control.operator_overrides import read_operator_overrides
from daemon.database.base import FOREVER
from daemon.service.accounts import hash_of
from daemon.service.fleet import Fleet
from daemon.service.metrics import Metrics
from daemon.service.web import serving
from daemon.settings.site_file import Overrides
from daemon.solving.job import solve_here
from tests.daemon.control.alarms.inboxes import Webhook, listening
from tests.daemon.rig import SMALL, T0
from tests.support import PATIENCE_S, free_port

pytestmark = pytest.mark.slow
PASSWORD = "correct horse"
LABEL = "<b>Engine</b> & co"
password_hash = cache(hash_of)


@pytest.fixture
def site(make_rig, tmp_path):
    """Anna's site `small` runs its CHP, and its battery has tripped. Bert's site `other` is private."""
    rig = make_rig(
        f"service.port={free_port()}", "devices.chp.min_down_hours=0", f"devices.chp.label={LABEL}"
    )
    rig.steady(price=0.5)
    rig.ready()
    rig.report(T0, "battery", in_service=0)
    rig.journal.close()
    paths = {"anna": tmp_path / "small.toml", "bert": tmp_path / "other.toml"}
    for operator, path in paths.items():
        path.write_text(
            f'extends = "{SMALL}"\nname = "{path.stem}"\nsign_in_to_read = {json.dumps(operator == "bert")}\n'
            f'operators.{operator}.password_hash = "{password_hash(PASSWORD)}"'
        )
    workers = SimpleNamespace(solve=solve_here, close=lambda: None)
    with (
        time_machine.travel(T0 + 60) as rig.clock,
        closing(Fleet(list(paths.values()), Overrides(rig.assignments, {}), lambda _: workers)) as fleet,
        serving(fleet, Metrics(fleet)),
    ):
        rig.runner, rig.url = fleet.runners[paths["anna"]], f"http://127.0.0.1:{fleet.service.port}/"
        rig.runner.run_cycle(T0 + 60)
        yield rig


class Client(requests.Session):
    """Sends forms as a browser does."""

    def __init__(self, url):
        super().__init__()
        self.url, self.trust_env = url, False
        self.token = re.search('name="_xsrf" value="(.*?)"', self.get(f"{url}sign-in?site=small").text)[1]

    def send_form(self, route, form, site="small", **headers):
        return self.post(f"{self.url}{route}?site={site}", {"_xsrf": self.token} | form, headers=headers)

    def sign_in(self, name, site="small", password=PASSWORD):
        return self.send_form("sign-in", {"name": name, "password": password}, site).status_code


def actions_in(rig):
    history = read_history(rig.settings, rig.database, T0, FOREVER)
    return [(entry.kind, entry.who, entry.why) for entry in history if entry.who]


def chp_plan(rig):
    return rig.runner.last.decision.plan.devices["chp"]["on"].tolist()


def test_an_operator_signs_in_schedules_an_override_and_acknowledges_an_alarm(site, visit):
    tab = visit(site.url, 360)
    assert [row.split("\t")[:3] for row in tab.locator("tbody tr").all_inner_texts()] == [
        ["small", "battery has tripped.", "≈ 100 kW"],
        ["other", "Sign in to see it.", ""],
    ]
    tab.get_by_role("link", name="small").click()
    tab.get_by_role("link", name="Sign in").click()
    tab.get_by_label("Name").fill("Anna")
    tab.get_by_label("Password").fill(PASSWORD)
    tab.get_by_role("button", name="Sign in").click()
    tab.get_by_role("link", name="Operate as anna").click()
    tab.get_by_label("Device").select_option(label=LABEL)
    tab.get_by_label("Hold it").select_option("off")
    tab.get_by_label("From").fill("2024-03-12T04:00")
    tab.get_by_label("Until").fill("2024-03-12T05:00")
    tab.get_by_label("Reason").first.fill("oil change")
    tab.get_by_role("button", name="Preview").click()
    tab.wait_for_selector(".figures")
    # 100 kWh at 0.5 in place of 150 kWh of gas at 0.05, a start at 2, and 20 kg of CO2 at 0.1.
    assert tab.locator(".figures b").all_inner_texts() == ["46", "0"]
    assert (chp_plan(site), actions_in(site)) == ([1] * 6, [])
    tab.get_by_role("button", name="Confirm").click()
    tab.wait_for_selector(".plot .ytick")
    assert chp_plan(site) == [1, 1, 1, 0, 1, 1]
    for expected in (f"{LABEL} stops 04:00", f"Scheduled override: {LABEL} is held off"):
        assert expected in tab.inner_text("main")
    tab.get_by_label("Reason").fill("fitter called")
    tab.evaluate("refresh()")
    tab.get_by_role("button", name="Acknowledge").click()
    tab.get_by_text("Acknowledged by anna").wait_for()
    assert sorted(actions_in(site)) == [
        ("acknowledged", "anna", "fitter called"),
        ("override", "anna", "oil change"),
    ]
    (alarm,) = tab.request.get(f"{site.url}alarms.json?site=small").json()["alarms"]
    assert (alarm["code"], alarm["device"], alarm["acknowledged"]) == ("tripped", "battery", True)


def test_chromium_is_refused_a_form_from_another_origin(site, browser):
    """Another port shares the host's cookies, so this form even has a valid token."""
    anna = Client(site.url)
    anna.sign_in("anna")
    fields = {"_xsrf": anna.token, "action": "hand_over", "why": "a test"}
    inputs = "".join(f'<input name="{name}" value="{value}">' for name, value in fields.items())
    with listening(Webhook) as elsewhere, closing(browser.new_page()) as tab:
        tab.set_default_timeout(1000 * PATIENCE_S)
        cookies = [{"name": name, "value": value, "url": site.url} for name, value in anna.cookies.items()]
        tab.context.add_cookies(cookies)
        assert tab.goto(f"{site.url}operate?site=small").status == 200
        tab.goto(f"http://{elsewhere.address}/")
        tab.set_content(
            f'<form method="post" action="{site.url}operate?site=small">{inputs}<button>Go</button>'
        )
        with tab.expect_response(f"{site.url}operate?site=small") as answer:
            tab.get_by_role("button").click()
    assert (answer.value.status, actions_in(site), read_operator_overrides(site.settings)) == (403, [], {})


def test_each_action_is_refused_to_all_but_the_sites_operator(site):
    anna, bert, nobody, signed_out = (Client(site.url) for _ in range(4))
    assert signed_out.sign_in("anna") == 200
    old_cookies = signed_out.cookies.copy()
    signed_out.send_form("sign-out", {})
    signed_out.cookies = old_cookies
    assert (anna.sign_in("anna"), bert.sign_in("bert"), bert.sign_in("bert", "other")) == (200, 403, 200)
    override = {"device": "chp", "state": "off", "until": "2024-03-12T05:00"}
    forms = [
        {"action": "preview", **override},
        {"action": "override", **override},
        {"action": "release", "device": "chp"},
        {"action": "acknowledge", "alarm": site.runner.alarms.standing()[0].identity},
        {"action": "hand_over"},
        {"action": "take_back"},
    ]
    for form in forms:
        form["why"] = "a test"
        before = read_operator_overrides(site.settings), actions_in(site)
        answers = [
            *(client.send_form("operate", form) for client in (nobody, bert, signed_out)),
            anna.send_form("operate", form, Origin="http://127.0.0.1:1"),
            anna.send_form("operate", form, **{"Sec-Fetch-Site": "same-site"}),
            anna.send_form("operate", form | {"_xsrf": nobody.token}),
            anna.send_form("operate", form, "other"),
        ]
        assert {answer.status_code for answer in answers} == {403}
        assert anna.send_form("operate", form | {"why": " "}).status_code == 400
        assert (read_operator_overrides(site.settings), actions_in(site)) == before
        answer = anna.send_form("operate", form)
        assert answer.status_code == 200
        assert ("The plant is under local control." in answer.text) == (form["action"] == "hand_over")
    assert len(actions_in(site)) == 5


def test_a_preview_warns_of_unmet_load_also_for_next_week_and_bad_input_is_explained(site):
    anna = Client(site.url)
    anna.sign_in("anna")
    form = {"action": "preview", "device": "boiler", "state": "off", "why": "descaling"}
    span = {"from": "2024-03-19T03:00", "until": "2024-03-19T05:00"}
    page = anna.send_form("operate", form | span).text
    assert "100 kWh of the heat load would go unmet." in page
    assert "the same override from Tue 12 Mar 03:00" in page
    for wrong, message in (
        ({"until": "soon"}, "write the time"),
        ({"until": "2024-03-31T02:30"}, "the clocks change"),
        ({"until": "2024-03-18T00:00"}, "after the start"),
        ({"device": "kettle"}, "no device"),
        ({"state": "on"}, "cannot be held on"),
    ):
        answer = anna.send_form("operate", form | span | wrong)
        assert (answer.status_code, message in answer.text) == (400, True)


def test_a_private_site_is_read_only_when_signed_in_and_failed_sign_ins_are_limited(site):
    bert = Client(site.url)

    def statuses():
        routes = ("?", "?day=2024-03-12&", "alarms.json?", "setpoints.json?")
        return {bert.get(f"{site.url}{route}site=other").status_code for route in routes}

    assert statuses() == {401}
    assert (bert.sign_in("bert", "other"), statuses()) == (200, {200})
    site.clock.shift(13 * 3600)
    assert statuses() == {401}
    assert [bert.sign_in("bert", "other", "wrong") for _ in range(6)] == [403] * 5 + [429]
    assert (bert.sign_in("bert", "other"), bert.sign_in("anna")) == (429, 200)


def test_a_password_is_hashed_for_the_site_file(cli, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.StringIO(f"{PASSWORD}\nshort\n"))
    code, output, _ = cli("password")
    assert (code, cli("password")[0]) == (0, 2)
    for value, code in ((output.strip(), 0), (PASSWORD, 2)):
        assert cli("hold", SMALL, "--set", f"operators.anna.password_hash={value}")[0] == code

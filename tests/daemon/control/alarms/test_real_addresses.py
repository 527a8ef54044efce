"""Alarms through Apprise to real servers on loopback, and the commands for them."""

import json
from contextlib import closing

import pytest
import time_machine

from daemon.control.alarms.wording import text_of
from daemon.links.notification import Notification, send
from daemon.service.runner import Runner
from daemon.settings.site_file import example
from daemon.simulation.generated import GeneratedWorld
from daemon.solving.job import solve_here
from ies_model.events import Code, Event
from tests.daemon.control.alarms.inboxes import MailServer, Webhook, listening
from tests.daemon.rig import HOUR, T0
from tests.daemon.running import service
from tests.servers import wait_for
from tests.support import free_port

LABEL = "<b>Boiler</b> & *co*"


@pytest.fixture
def site(make_rig):
    with listening(Webhook) as hook, listening(MailServer) as mail, listening(Webhook) as monitor:
        urls = [
            f"json://{hook.address}/s3cret",
            f"mailto://{mail.address}?from=iesd@example.com&to=a@example.com",
        ]
        rig = make_rig(
            f"notify.urls={urls}",
            f"notify.ping_url=http://{monitor.address}/alive",
            f"devices.boiler.label={LABEL}",
        )
        rig.steady(price=0.5, heat=80)
        rig.ready()
        rig.journal.close()
        rig.hook, rig.mail, rig.monitor = hook.received, mail.received, monitor.received
        yield rig


@pytest.mark.slow
def test_a_trip_and_its_clearing_reach_a_webhook_and_a_mail_server_once_each(site, tmp_path):
    with service(tmp_path, T0, site.site, *site.flags, "--set", "supervision.look_every_s=1") as running:
        running.wait("cycle complete")
        site.report(T0 + 1, "boiler", in_service=0)
        wait_for(lambda: site.hook and site.mail, "the alarm")
        site.report(T0 + 2, "boiler", in_service=1)
        wait_for(lambda: len(site.hook) == len(site.mail) == 2, "the clearing")
    titles = [f"small: {state}: (b)Boiler(/b) & *co* has tripped" for state in ("High alarm", "Cleared")]
    assert [message["title"] for message in site.hook] == [mail["Subject"] for mail in site.mail] == titles
    assert site.mail[0].get_content_type() == "text/plain"
    assert f"{LABEL} reports that it is out of service." in site.mail[0].get_content()
    assert site.monitor == ["/alive"] * 3
    stored = [path.read_bytes() for path in site.settings.folder.iterdir()]
    assert not any(b"s3cret" in content for content in [*stored, running.log.read_bytes()])


def test_single_cycles_raise_an_alarm_that_a_command_lists_and_acknowledges(site, cli):
    def alarms(*words):
        return json.loads(cli("alarms", site.site, "--json", *words, *site.flags)[1])["alarms"]

    site.report(T0, "boiler", in_service=0)
    with time_machine.travel(T0, tick=False):
        assert alarms() == []
        for _ in range(2):
            assert cli("run", site.site, "--once", *site.flags)[0] == 0
        (alarm,) = alarms()
        expected = {
            "code": "tripped",
            "priority": "high",
            "device": "boiler",
            "since": "2024-03-12T00:00:00Z",
        }
        assert alarm.items() >= (expected | {"acknowledged": False}).items()
        assert cli("alarms", site.site, "--acknowledge", "chp", *site.flags)[0] == 2
        assert alarms("--acknowledge", "boiler")[0]["acknowledged"] is alarms()[0]["acknowledged"] is True
        assert (
            "Since 2024-03-12 01:00 (Europe/Berlin), acknowledged by"
            in cli("alarms", site.site, *site.flags)[1]
        )
    assert len(site.hook) == 1


@pytest.mark.slow
def test_two_healthy_days_of_cycles_raise_no_alarm(make_rig):
    rig = make_rig("advisory=false", "horizon.hours=6", site=example("campus.toml"))
    rig.journal.close()
    world = GeneratedWorld(rig.settings, rig.database, T0)
    with time_machine.travel(T0) as clock, closing(Runner(rig.settings, solve_here)) as runner:
        for start in range(T0, T0 + 48 * HOUR, HOUR):
            clock.move_to(start)
            world.publish_forecasts(start)
            outcome = runner.run_cycle(start)
            assert (outcome.on_clock, runner.alarms.standing()) == (True, [])
            world.run_step(start, outcome.decision.step)


def test_a_check_sends_a_test_and_names_no_secret(site, cli):
    assert cli("check", site.site, "--notify", *site.flags)[0] == 0
    assert (len(site.hook), len(site.mail), site.monitor) == (1, 1, ["/alive"])
    for url, code in ((f"json://127.0.0.1:{free_port()}/s3cret", 1), ("nonsense://s3cret", 2)):
        answer = cli("check", site.site, "--notify", *site.flags, "--set", f"notify.urls=['{url}']")
        assert answer[0] == code
        assert "ddress 1" in answer[1] + answer[2]
        assert "s3cret" not in answer[1] + answer[2]


def test_a_name_stays_text_for_a_service_that_reads_markup():
    with listening(MailServer) as mail:
        url = f"mailto://{mail.address}?from=iesd@example.com&to=a@example.com&format=html"
        send(url, Notification("A title", LABEL, "info"))
    assert "&lt;b&gt;Boiler" in mail.received[0].get_body(["html"]).get_content()


def test_an_alarm_has_local_times_and_rounded_figures(make_rig):
    event = Event(
        Code.SHORTFALL, "1120.37 kWh of heat is not met at 2024-03-12T00:00:00Z, up to 0.2567 kW", "load_heat"
    )
    assert text_of(event, make_rig().settings)[:2] == (
        "The heat load cannot be met",
        "1,120 kWh of heat is not met at Tue 12 Mar 01:00, up to 0.26 kW.",
    )

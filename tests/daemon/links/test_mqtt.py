"""Setpoints over MQTT, against a real broker."""

import getpass
import json
import socket
import socketserver
import subprocess
import threading
from contextlib import closing, contextmanager

import pytest
from paho.mqtt.client import CallbackAPIVersion, Client

from daemon.database.base import Points
from daemon.links.mqtt import MqttPublisher
from daemon.service.runner import Runner
from daemon.settings import MqttSettings
from daemon.solving.job import solve_here
from tests.daemon.rig import HOUR, T0, codes
from tests.servers import Mosquitto, wait_for
from tests.support import free_port


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as server:
        yield server


@contextmanager
def listening(broker):
    """Subscribe to everything. Yield a function that gives the messages received so far on a topic."""
    messages, client = [], Client(CallbackAPIVersion.VERSION2)
    client.on_message = lambda _client, _data, message: messages.append(message)
    client.connect("127.0.0.1", broker.port)
    client.subscribe("#", qos=1)
    client.loop_start()
    try:
        yield lambda topic: [message for message in messages if message.topic == topic]
    finally:
        client.disconnect()
        client.loop_stop()


def runner_for(rig, broker, *assignments):
    rig.restart("mqtt.host=127.0.0.1", f"mqtt.port={broker.port}", *assignments)
    rig.journal.close()
    return closing(Runner(rig.settings, solve_here))


def test_setpoints_are_retained_with_their_expiry_even_while_the_database_is_down(rig, broker):
    rig.run(T0)
    with runner_for(rig, broker, f"store.url=http://127.0.0.1:{free_port()}", "store.retries=0") as runner:
        outcome = runner.run_cycle(T0 + HOUR)
        with listening(broker) as received:
            (message,) = wait_for(lambda: received("iesd/small/setpoint/chp"), "the setpoint")
            assert wait_for(lambda: received("iesd/small/status"), "the status")[0].payload == b"online"
    assert ("store_unwritable" in codes(outcome), "mqtt_down" in codes(outcome)) == (True, False)
    assert (message.retain, message.qos) == (True, 1)
    terms = {"time": T0 + HOUR, "valid_until": T0 + 2 * HOUR, "source": "optimal"}
    assert json.loads(message.payload) == outcome.decision.step["chp"] | terms


def test_a_broker_that_is_down_fails_no_cycle_and_then_gets_only_the_newest(rig, broker, monkeypatch):
    monkeypatch.setattr("daemon.links.mqtt.WAIT_S", 0.1)
    broker.stop()
    with runner_for(rig, broker) as runner:
        outcomes = [runner.run_cycle(T0 + hour * HOUR) for hour in range(2)]
        broker.start()
        with listening(broker) as received:
            messages = wait_for(lambda: received("iesd/small/setpoint/chp"), "the setpoint")
    assert [(outcome.decision.source, "mqtt_down" in codes(outcome)) for outcome in outcomes] == [
        ("optimal", True)
    ] * 2
    assert [json.loads(message.payload)["time"] for message in messages] == [T0 + HOUR]


def test_the_last_will_says_offline_and_a_name_is_one_level_of_the_topic(rig, broker):
    topic = "iesd/a%2Fb%23/status"
    with listening(broker) as received, runner_for(rig, broker, "name=a/b#") as runner:
        runner.run_cycle(T0)
        wait_for(lambda: received(topic), "the status")
        runner.links.brokers["mqtt"]._broker._client.socket().shutdown(socket.SHUT_RDWR)
        wait_for(lambda: received(topic)[1:], "the last will")
    assert [message.payload for message in received(topic)[:2]] == [b"online", b"offline"]


def test_a_new_connection_ends_the_old_session_so_that_its_will_cannot_come_later(rig, broker):
    rig.restart("mqtt.host=127.0.0.1", f"mqtt.port={broker.port}")
    with listening(broker) as received:
        old = MqttPublisher("small", rig.settings.mqtt)
        wait_for(lambda: received("iesd/small/status"), "the status")
        old._client.loop_stop()  # as when a link goes silent: the broker still holds the session
        with closing(MqttPublisher("small", rig.settings.mqtt)):
            wait_for(
                lambda: (
                    [message.payload for message in received("iesd/small/status")[1:]][-1:] == [b"online"]
                ),
                "it",
            )
            old._client.socket().close()
            wait_for(lambda: "closing old connection" in (broker.folder / "log").read_text(), "the takeover")
            with listening(broker) as later:
                assert wait_for(lambda: later("iesd/small/status"), "the status")[0].payload == b"online"


SETPOINTS = [
    Points.one("setpoint", {"device": name}, T0, {"valid_until": T0 + HOUR}) for name in ("chp", "boiler")
]
AS_THIS_USER = f"user {getpass.getuser()}\n"  # or a broker that root starts could not read the test's files


def publisher_to(port, **keys):
    return closing(MqttPublisher("small", MqttSettings(host="127.0.0.1", port=port, **keys)))


def test_a_setpoint_that_the_brokers_acl_denies_is_not_taken_as_delivered(tmp_path):
    (acl := tmp_path / "acl").write_text(
        "topic write iesd/small/status\ntopic write iesd/small/setpoint/boiler\n"
    )
    with (
        Mosquitto(tmp_path, f"{AS_THIS_USER}acl_file {acl}\n") as broker,
        publisher_to(broker.port) as publisher,
    ):
        assert not publisher.publish(SETPOINTS)
        assert "refuses the setpoints (Not authorized)" in publisher.trouble
        assert (publisher.publish(SETPOINTS[1:]), publisher.trouble) == (True, "")


def test_a_certificate_that_is_not_trusted_is_named_as_the_cause(tmp_path):
    certificate, key = tmp_path / "broker.crt", tmp_path / "broker.key"
    make = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-nodes", "-subj", "/CN=broker"]
    make += ["-addext", "subjectAltName=IP:127.0.0.1", "-out", certificate, "-keyout", key]
    subprocess.run(make, check=True, capture_output=True)
    with Mosquitto(tmp_path, f"{AS_THIS_USER}certfile {certificate}\nkeyfile {key}\n") as broker:
        with publisher_to(broker.port, tls=True) as publisher:
            wait_for(lambda: "certificate verify failed" in publisher.trouble, "the cause")
        with publisher_to(broker.port, ca_file=certificate) as publisher:
            assert publisher.publish(SETPOINTS)


@pytest.mark.parametrize(
    ("keys", "port"), [({}, 1883), ({"tls": True}, 8883), ({"tls": True, "port": 1883}, 1883)]
)
def test_tls_has_its_own_default_port(make_rig, keys, port):
    assignments = [f"mqtt.{key}={json.dumps(value)}" for key, value in keys.items()]
    assert make_rig("mqtt.host=127.0.0.1", *assignments).settings.mqtt.port == port


@pytest.mark.parametrize("refusal", [b"\x20\x02\x00\x01", b""])
def test_a_broker_without_version_5_gets_version_3(refusal):
    class OldBroker(socketserver.StreamRequestHandler):
        def handle(self):
            while head := self.rfile.read(2):  # each packet is shorter than 128 bytes
                kind, body = head[0] >> 4, self.rfile.read(head[1])
                if kind == 1 and body[6] == 5:
                    self.wfile.write(refusal)
                    return
                if kind == 1:
                    self.wfile.write(b"\x20\x02\x00\x00")
                elif kind == 3:
                    self.wfile.write(b"\x40\x02" + body[2 + body[1] :][:2])

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), OldBroker) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        with publisher_to(server.server_address[1]) as publisher:
            wait_for(lambda: not publisher.trouble, "the connection")
            assert publisher.publish(SETPOINTS)
        server.shutdown()


def test_it_publishes_beyond_file_descriptor_1024(broker, many_open_files):
    with publisher_to(broker.port) as publisher:
        assert publisher.publish(SETPOINTS)

"""Publishes setpoints to the plant over MQTT, whatever the state of the database."""

import hashlib
import json
import select
import sys
import threading
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

from daemon.database.base import Points
from daemon.links.base import as_message
from daemon.settings import MqttSettings

WAIT_S = 3  # for a connection, and again for the broker's receipts
KEEPALIVE_S = 30


def topic_level(name: str) -> str:
    """A name as one level of a topic, with no separator or wildcard."""
    return "".join(f"%{ord(letter):02X}" if letter in "/+#%" else letter for letter in name)


def client_id(root: str) -> str:
    """The MQTT client id for a site's root topic, within the 23 letters and digits that every broker takes.

    It is the same on each connection, so a new session ends the old one, whose last will would else come
    later.
    """
    return f"iesd{hashlib.sha256(root.encode()).hexdigest()[:19]}"


def select_by_poll(
    readers: list[Any], writers: list[Any], _: list[Any], timeout_s: float
) -> tuple[list[Any], ...]:
    """A stand-in for paho's `select.select`, which fails from file descriptor 1024."""
    poll = select.poll()
    for sock in {*readers, *writers}:
        poll.register(
            sock, (select.POLLIN if sock in readers else 0) | (select.POLLOUT if sock in writers else 0)
        )
    events = dict(poll.poll(1000 * timeout_s))
    return (
        [
            sock for sock in readers if events.get(sock.fileno(), 0) & ~select.POLLOUT
        ],  # a read reports an error
        [sock for sock in writers if events.get(sock.fileno(), 0) & select.POLLOUT],
        [],
    )


class MqttPublisher:
    """A `Broker` that publishes each device's setpoint as a retained message.

    It keeps only the newest setpoints, and sends them on each connection, so no old ones queue up.
    """

    def __init__(self, site: str, settings: MqttSettings) -> None:
        self._root, self._settings = f"{settings.topic_prefix.rstrip('/')}/{topic_level(site)}", settings
        self._broker = f"{settings.host}:{settings.port}"
        self._cause = ""  # of not being connected
        self._denial = ""  # the broker's reason for refusing a setpoint since the last `publish` began
        self._online_message_id: int | None = None
        self._newest: dict[str, str] = {}
        self._lock, self._connected = threading.Lock(), threading.Event()
        self._may_lack_version_5, self._is_closed = True, False
        self._connect(version=5)

    def _connect(self, version: int) -> None:
        """Start a client. Only version 5 of MQTT tells of a message that the broker's ACL denies."""
        from paho.mqtt import client as paho
        from paho.mqtt.enums import CallbackAPIVersion

        vars(paho)["select"] = SimpleNamespace(select=select_by_poll)
        settings, protocol = self._settings, paho.MQTTv5 if version == 5 else paho.MQTTv311
        client = self._client = paho.Client(
            CallbackAPIVersion.VERSION2, client_id(self._root), protocol=protocol
        )
        if settings.username:
            client.username_pw_set(
                settings.username, settings.password.get_secret_value() if settings.password else None
            )
        if settings.tls or settings.ca_file:
            client.tls_set(str(settings.ca_file) if settings.ca_file else None)
        client.will_set(f"{self._root}/status", "offline", qos=1, retain=True)
        client.on_connect, client.on_connect_fail = self._on_connect, self._on_failure
        client.on_disconnect, client.on_publish = self._on_disconnect, self._on_receipt
        client.reconnect_delay_set(1, 10)
        client.connect_async(settings.host, settings.port, KEEPALIVE_S)
        client.loop_start()

    def _send(self, messages: dict[str, str]) -> list[Any]:
        return [
            self._client.publish(f"{self._root}/{topic}", text, qos=1, retain=True)
            for topic, text in messages.items()
        ]

    def _on_connect(self, _client: Any, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        self._cause = str(reason) if reason.is_failure else ""
        self._may_lack_version_5 &= reason == "Unsupported protocol version"
        if not reason.is_failure:
            self._online_message_id = self._send({"status": "online"})[0].mid

    def _on_failure(self, *_: Any) -> None:
        """Note a failure of DNS, TCP or TLS. paho calls this while it handles the exception."""
        self._cause = str(sys.exception() or "")

    def _on_disconnect(self, *_: Any) -> None:
        """An older broker refuses version 5, or hangs up without a word."""
        self._connected.clear()
        if self._may_lack_version_5:
            self._may_lack_version_5 = False
            threading.Thread(target=self._fall_back, daemon=True).start()
        elif not self._cause:
            self._cause = "the connection was closed"

    def _fall_back(self) -> None:
        with self._lock:
            if not self._is_closed:
                self._disconnect()
                self._connect(version=3)

    def _on_receipt(self, _client: Any, _data: Any, message_id: int, reason: Any, _properties: Any) -> None:
        """Send the newest setpoints once the broker has acknowledged the "online" status.

        By then paho has sent again what was in flight, so the newest come last.
        """
        if message_id == self._online_message_id:
            self._online_message_id = None
            threading.Thread(target=self._catch_up).start()  # paho holds a lock here that `publish` needs
        elif reason.is_failure:
            self._denial = str(reason)

    def _catch_up(self) -> None:
        with self._lock:
            self._send(self._newest)
            self._connected.set()

    def publish(self, setpoints: list[Points]) -> bool:
        """Send setpoints, wait briefly for the broker's receipt, and return whether it came."""
        self._connected.wait(WAIT_S)
        with self._lock:
            new = {
                f"setpoint/{topic_level(setpoint.tags['device'])}": json.dumps(as_message(setpoint))
                for setpoint in setpoints
            }
            self._newest |= new  # real-time balancing renews one device's alone
            self._denial = ""
            receipts = self._send(new) if self._connected.is_set() else None
        return bool(receipts and _arrived(receipts[-1]) and not self._denial)

    @property
    def trouble(self) -> str:
        if not self._connected.is_set():
            return f"{self._broker} is not connected" + (f" ({self._cause})" if self._cause else "")
        return f"{self._broker} refuses the setpoints ({self._denial}); check its ACL" if self._denial else ""

    def close(self) -> None:
        if self._connected.is_set():
            _arrived(self._send({"status": "offline"})[0])
        with self._lock:
            self._is_closed = True
        self._disconnect()

    def _disconnect(self) -> None:
        self._client.disconnect()
        self._client.loop_stop()


def _arrived(receipt: Any) -> bool:
    """Wait for the broker's acknowledgement, and return whether it came."""
    with suppress(RuntimeError, ValueError):
        receipt.wait_for_publish(WAIT_S)
        return bool(receipt.is_published())
    return False

"""Publishes setpoints to the plant over MQTT, whatever the state of the database."""

import hashlib
import json
import threading
from contextlib import suppress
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


class MqttPublisher:
    """A `Broker` that publishes each device's setpoint as a retained message.

    It keeps only the newest setpoints, and sends them on each connection, so no old ones queue up.
    """

    def __init__(self, site: str, settings: MqttSettings) -> None:
        from paho.mqtt.client import Client
        from paho.mqtt.enums import CallbackAPIVersion

        self._root = f"{settings.topic_prefix.rstrip('/')}/{topic_level(site)}"
        self._broker = f"{settings.host}:{settings.port}"
        self._refusal = ""
        self._online_message_id: int | None = None
        self._newest: dict[str, str] = {}
        self._lock, self._connected = threading.Lock(), threading.Event()
        client = self._client = Client(CallbackAPIVersion.VERSION2, client_id(self._root))
        if settings.username:
            client.username_pw_set(
                settings.username, settings.password.get_secret_value() if settings.password else None
            )
        if settings.tls or settings.ca_file:
            client.tls_set(str(settings.ca_file) if settings.ca_file else None)
        client.will_set(f"{self._root}/status", "offline", qos=1, retain=True)
        client.on_connect = self._on_connect
        client.on_disconnect = lambda *_: self._connected.clear()
        client.on_publish = self._on_receipt
        client.reconnect_delay_set(1, 10)
        client.connect_async(settings.host, settings.port, KEEPALIVE_S)
        client.loop_start()

    def _send(self, messages: dict[str, str]) -> list[Any]:
        return [
            self._client.publish(f"{self._root}/{topic}", text, qos=1, retain=True)
            for topic, text in messages.items()
        ]

    def _on_connect(self, _client: Any, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        self._refusal = f" ({reason})" if reason.is_failure else ""
        if not reason.is_failure:
            self._online_message_id = self._send({"status": "online"})[0].mid

    def _on_receipt(self, _client: Any, _data: Any, message_id: int, *_: Any) -> None:
        """Send the newest setpoints once the broker has acknowledged the "online" status.

        By then paho has sent again what was in flight, so the newest come last.
        """
        if message_id == self._online_message_id:
            self._online_message_id = None
            threading.Thread(target=self._catch_up).start()  # paho holds a lock here that `publish` needs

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
            receipts = self._send(new) if self._connected.is_set() else None
        return bool(receipts and _arrived(receipts[-1]))

    @property
    def trouble(self) -> str:
        return "" if self._connected.is_set() else f"{self._broker} is not connected{self._refusal}"

    def close(self) -> None:
        if self._connected.is_set():
            _arrived(self._send({"status": "offline"})[0])
        self._client.disconnect()
        self._client.loop_stop()


def _arrived(receipt: Any) -> bool:
    """Wait for the broker's acknowledgement, and return whether it came."""
    with suppress(RuntimeError, ValueError):
        receipt.wait_for_publish(WAIT_S)
        return bool(receipt.is_published())
    return False

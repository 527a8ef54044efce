"""Real servers on loopback, each with its own folder and ports."""

import base64
import json
import socket
import subprocess
import time
import urllib.parse
import urllib.request
import uuid

from tests.support import PATIENCE_S, free_port, program


def wait_for(condition, what, timeout_s=PATIENCE_S):
    """Poll `condition`, and return its first true value. The timeout only ends a broken test."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value


class Server:
    """A server process that runs within a `with` block. A subclass sets its `command`."""

    def __init__(self, folder):
        self.folder = folder
        self.port = free_port()
        self.process = None
        self.command = []

    def _listens(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()[-2000:]
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def start(self):
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(self.command, stdout=log, stderr=log)
        wait_for(self._listens, self.command[0])

    def stop(self):
        self.process.terminate()
        self.process.wait(PATIENCE_S)

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()


def open_url(request):
    """Open a URL directly, whatever proxy the environment names."""
    return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=PATIENCE_S)


class InfluxClient:
    """Reads and writes an InfluxDB 1 server through none of iesd's code."""

    def __init__(self, url, credentials=None):
        """`credentials` are `user:password`."""
        self.url, self.credentials = url, credentials
        self.token = None
        self._databases = []

    @property
    def store_settings(self):
        """The keys of `[store]` with which iesd reaches this server."""
        if self.credentials:
            username, _, password = self.credentials.partition(":")
            return {"url": self.url, "username": username, "password": password}
        return {"url": self.url, "token": self.token} if self.token else {"url": self.url}

    def _post(self, path, body, **parameters):
        request = urllib.request.Request(
            f"{self.url}{path}?{urllib.parse.urlencode(parameters)}", body.encode()
        )
        if self.credentials:
            request.add_header(
                "Authorization", f"Basic {base64.b64encode(self.credentials.encode()).decode()}"
            )
        elif self.token:
            request.add_header("Authorization", f"Token {self.token}")
        with open_url(request) as answer:
            return answer.read()

    def query(self, statement, database=""):
        """Run a statement, and return its rows as dictionaries, with their tags."""
        answer = self._post("/query", urllib.parse.urlencode({"q": statement}), db=database, epoch="s")
        (result,) = json.loads(answer).get("results", [{}])
        assert "error" not in result, result["error"]
        return [
            series.get("tags", {}) | dict(zip(series["columns"], row, strict=True))
            for series in result.get("series", [])
            for row in series.get("values", [])
        ]

    def write(self, database, lines):
        self._post("/write", "\n".join(lines), db=database, precision="s")

    def new_database(self):
        name = f"test_{uuid.uuid4().hex}"
        self.create_database(name)
        return name

    def create_database(self, name):
        self.query(f"CREATE DATABASE {name}")
        self._databases.append(name)

    def drop_databases(self):
        while self._databases:
            self.query(f"DROP DATABASE {self._databases.pop()}")


class Influx(Server, InfluxClient):
    """A real `influxd`, and a client for it."""

    def __init__(self, folder, http=""):
        """`http` holds further lines for that section of the configuration."""
        Server.__init__(self, folder)
        InfluxClient.__init__(self, f"http://127.0.0.1:{self.port}")
        (folder / "influx.conf").write_text(f"""
            reporting-enabled = false
            reporting-disabled = true
            bind-address = "127.0.0.1:{free_port()}"
            [meta]
            dir = "{folder}/meta"
            [data]
            dir = "{folder}/data"
            wal-dir = "{folder}/wal"
            query-log-enabled = false
            [monitor]
            store-enabled = false
            [http]
            bind-address = "127.0.0.1:{self.port}"
            log-enabled = false
            {http}
        """)
        self.command = [program("influxd"), "-config", str(folder / "influx.conf")]


class Mosquitto(Server):
    """A real MQTT broker that lets anyone in."""

    def __init__(self, folder, more_settings=""):
        super().__init__(folder)
        settings = f"listener {self.port} 127.0.0.1\nallow_anonymous true\n{more_settings}"
        (folder / "mosquitto.conf").write_text(settings)
        self.command = [program("mosquitto"), "-c", str(folder / "mosquitto.conf")]

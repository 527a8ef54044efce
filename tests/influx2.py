"""InfluxDB 2 for the tests: a proxy that makes a 1.6 server answer as 2.x does, and a client for either.

The differences follow the source of InfluxDB 2.7 and 2.9. The proxy shows how iesd reacts to them, and not
how a real server behaves. `make test-database` runs the same tests on a real one.
"""

import base64
import json
import re
import threading
import urllib.error
import urllib.parse
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.servers import InfluxClient, open_url

ORGANISATION = {"id": "0123456789abcdef", "name": "tests"}


class Influx2Client(InfluxClient):
    """A client for InfluxDB 2, where a database is a bucket. It deletes the buckets that it has made."""

    def __init__(self, url, token, organisation):
        super().__init__(url)
        self.token, self._organisation, self._bucket_ids = token, organisation, []

    def _api(self, method, path, content=None):
        request = urllib.request.Request(
            f"{self.url}/api/v2/{path}",
            content and json.dumps(content).encode(),
            {"Authorization": f"Token {self.token}", "Content-Type": "application/json"},
            method=method,
        )
        with open_url(request) as answer:
            return json.loads(answer.read() or "{}")

    def create_database(self, name):
        (found,) = self._api("GET", f"orgs?{urllib.parse.urlencode({'org': self._organisation})}")["orgs"]
        bucket = self._api("POST", "buckets", {"orgID": found["id"], "name": name, "retentionRules": []})
        self._bucket_ids.append(bucket["id"])

    def drop_databases(self):
        while self._bucket_ids:
            self._api("DELETE", f"buckets/{self._bucket_ids.pop()}")


class Influx2Proxy(ThreadingHTTPServer):
    """An HTTP proxy that makes the InfluxDB 1.6 server `upstream` answer as InfluxDB 2 does."""

    token, read_only_token = "all-access-token", "read-only-token"

    def __init__(self, upstream, version="v2.9.1"):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.upstream, self.version = upstream, version
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.requests = []  # each one's path

    def client(self):
        return Influx2Client(self.url, self.token, ORGANISATION["name"])

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


def _error(status, code, message):
    return status, json.dumps({"code": code, "message": message}).encode()


def _failed_statement(message):
    """The reply to a statement that failed, which InfluxDB sends with status 200."""
    return 200, json.dumps({"results": [{"statement_id": 0, "error": message}]}).encode() + b"\n"


class _Handler(BaseHTTPRequestHandler):
    """Translates one request for the upstream server, and its answer back."""

    def _serve(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        address = urllib.parse.urlsplit(self.path)
        self.parameters = dict(urllib.parse.parse_qsl(address.query))
        self.server.requests.append(address.path)
        status, body = self._answer(address.path)
        self.send_response(status)
        self.send_header("X-Influxdb-Version", self.server.version)
        self.send_header("X-Influxdb-Build", "OSS")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_POST = do_DELETE = _serve

    def _answer(self, path):
        if path == "/ping":
            return 204, b""
        if self._token() not in (self.server.token, self.server.read_only_token):
            return _error(401, "unauthorized", "Unauthorized")
        if path == "/write":
            return self._write()
        if path == "/query":
            return self._query()
        return self._manage_buckets(path)

    def _token(self):
        """The request's token. Basic authentication works too, with the token as the password."""
        scheme, _, secret = self.headers.get("Authorization", "").partition(" ")
        if scheme == "Basic":
            return base64.b64decode(secret).decode().partition(":")[2]
        return secret if scheme == "Token" else None

    def _forward(self):
        headers = {"Content-Type": self.headers["Content-Type"]}
        try:
            answer = open_url(
                urllib.request.Request(self.server.upstream.url + self.path, self.body, headers)
            )
        except urllib.error.HTTPError as error:
            answer = error
        with answer:
            return answer.status, answer.read()

    def _write(self):
        if self._token() == self.server.read_only_token:
            return _error(403, "forbidden", "insufficient permissions for write")
        status, body = self._forward()
        if status == 204:
            return status, body
        message = json.loads(body)["error"]
        if status == 404:
            return _error(404, "not found", "no dbrp mapping found")
        if "unable to parse" in message:
            return _error(400, "invalid", message)
        return _error(422, "unprocessable entity", f"failure writing points to database: {message}")

    def _query(self):
        statement = dict(urllib.parse.parse_qsl(self.body.decode()))["q"]
        if unsupported := re.match(r"(CREATE|DROP) (DATABASE|USER|RETENTION POLICY)", statement):
            return _failed_statement(f"not implemented: {unsupported[0]}")
        is_deletion = statement.startswith(("DELETE", "DROP MEASUREMENT"))
        if is_deletion and self._token() == self.server.read_only_token:
            return _failed_statement("insufficient permissions")
        status, body = self._forward()
        if status != 200:
            return _error(status, "invalid", f"failed to parse query: {json.loads(body)['error']}")
        if is_deletion and b"database not found" in body:
            return _failed_statement(f"default retention policy not set for: {self.parameters['db']}")
        if is_deletion and b'"error"' not in body:  # a deletion that succeeds has no result
            return 200, b"" if self.parameters.get("chunked") == "true" else b"{}\n"
        return status, body

    def _manage_buckets(self, path):
        if path == "/api/v2/orgs":
            return 200, json.dumps({"orgs": [ORGANISATION]}).encode()
        if (self.command, path) == ("POST", "/api/v2/buckets"):
            name = json.loads(self.body)["name"]
            self.server.upstream.create_database(name)
            return 201, json.dumps({"id": name}).encode()
        if self.command == "DELETE" and path.startswith("/api/v2/buckets/"):
            self.server.upstream.query(f"DROP DATABASE {path.rpartition('/')[2]}")
            return 204, b""
        return _error(404, "not found", "path not found")

    def log_message(self, *_):
        pass

"""A web server on loopback, and made-up replies in each provider's form."""

import json
import threading
from collections import namedtuple
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

Asked = namedtuple("Asked", "path query headers")
HALF_HOUR = 1800


class Web(ThreadingHTTPServer):
    """A web server that records each request in `asked` and replies with `answer`.

    `answer` is a body, or (status, body, headers), or a function from the request to either.
    """

    def __init__(self, answer=b""):
        super().__init__(("127.0.0.1", 0), _WebHandler)
        self.url, self.answer, self.asked = f"http://127.0.0.1:{self.server_port}", answer, []
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        """Stay silent: in some tests the client gives up on purpose."""


class _WebHandler(BaseHTTPRequestHandler):
    """Serves one request for `Web`. A body that is an iterator is sent piece by piece."""

    def do_GET(self):
        parts = urlsplit(self.path)
        answer = self.server.answer
        self.server.asked.append(asked := Asked(parts.path, dict(parse_qsl(parts.query)), self.headers))
        answer = answer(asked) if callable(answer) else answer
        status, body, headers = answer if isinstance(answer, tuple) else (200, answer, {})
        body = json.dumps(body) if isinstance(body, dict | list) else body
        self.send_response(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        chunks = [body] if isinstance(body, str | bytes) else body
        for chunk in chunks:
            self.wfile.write(chunk.encode() if isinstance(chunk, str) else chunk)

    def log_message(self, *_):
        pass


def stamp(time):
    return datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%dT%H:%MZ")


def times(start, values, step=HALF_HOUR):
    return [start + step * index for index in range(len(values))]


def energy_charts(start, values, step=HALF_HOUR):
    return {"unix_seconds": times(start, values, step), "price": values, "unit": "EUR / MWh"}


def entsoe(start, values, curve="A01", per_series=1000):
    def series(first):
        prices = values[first : first + per_series]
        begins = start + HALF_HOUR * first
        points = "".join(
            f"<Point><position>{position}</position><price.amount>{value}</price.amount></Point>"
            for position, value in enumerate(prices, 1)
            if value is not None
        )
        return f"""<TimeSeries><currency_Unit.name>EUR</currency_Unit.name>
            <price_Measure_Unit.name>MWH</price_Measure_Unit.name><curveType>{curve}</curveType><Period>
            <timeInterval><start>{stamp(begins)}</start><end>{stamp(begins + HALF_HOUR * len(prices))}</end>
            </timeInterval><resolution>PT30M</resolution>{points}</Period></TimeSeries>"""

    body = "".join(map(series, range(0, len(values), per_series)))
    return f'<Publication_MarketDocument xmlns="urn:made-up">{body}</Publication_MarketDocument>'


def acknowledgement(text):
    reason = f"<Reason><code>999</code><text>{text}</text></Reason>"
    return f'<Acknowledgement_MarketDocument xmlns="urn:made-up">{reason}</Acknowledgement_MarketDocument>'


def octopus(start, values, next_url=None):
    rows = [
        {"value_exc_vat": value, "valid_from": stamp(time), "valid_to": stamp(time + HALF_HOUR)}
        for time, value in zip(times(start, values), values, strict=True)
    ]
    return {"next": next_url, "results": rows[::-1]}


def open_meteo(start, values, name="temperature_2m", unit="°C"):
    return {"hourly_units": {name: unit}, "hourly": {"time": times(start, values), name: values}}


def gb_carbon(start, values):
    rows = zip(times(start, values), values, strict=True)
    return {
        "data": [
            {"from": stamp(time), "to": stamp(time + HALF_HOUR), "intensity": {"forecast": value}}
            for time, value in rows
        ]
    }


def generic(start, values, next_url=None):
    rows = zip(times(start, values), values, strict=True)
    return {"rows": [{"at": stamp(time), "price": value} for time, value in rows], "more": next_url}

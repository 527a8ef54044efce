"""Recognises InfluxDB 3, on which iesd cannot work.

Plans and corrections overwrite points, and a new setpoint deletes the old one. InfluxDB 3 does not promise
the first, and lacks the second.
"""

import re
from collections.abc import Mapping

from daemon.database.base import UnsupportedServerError
from daemon.logs import redacted

FIRST_UNSUPPORTED_MAJOR = 3
# InfluxDB 3.0 sends no version header, but names its version in the answer to /ping.
VERSION_IN_PING = re.compile(rb'"version"\s*:\s*"([\w.-]+)"')


def refuse_unsupported(
    url: str | None, headers: Mapping[str, str] | None = None, ping_body: bytes = b""
) -> None:
    """Raises UnsupportedServerError if an answer's headers, or the body of /ping, show such a version."""
    in_ping = VERSION_IN_PING.search(ping_body)
    version = in_ping[1].decode() if in_ping else (headers or {}).get("X-Influxdb-Version", "")
    major = re.match(r"v?(\d{1,2})\b", version)
    if major and int(major[1]) >= FIRST_UNSUPPORTED_MAJOR:
        raise UnsupportedServerError(
            redacted(
                f"the server at {url} is InfluxDB {major[1]} (version {version}), on which iesd cannot "
                "overwrite or delete points; use InfluxDB 2.9 or 1.8, such as the image influxdb:2.9"
            )
        )

"""Lines for InfluxDB, against those of its own client."""

import math

from influxdb_client.client.write.point import Point

from daemon.database.base import Points
from daemon.database.line_protocol import lines_of


def test_lines_are_the_clients_whatever_the_names_hold():
    tags = {"site": "a b,c=d x=true", "device": 'e"f'}
    fields = {"z true": [1.5, math.nan, math.inf], "a,=": ['say "x=true" \\', -1e-7, math.nan]}
    expected = [{"z true": 1.5, "a,=": 'say "x=true" \\'}, {"a,=": -1e-7}]
    assert lines_of(Points("a plan", tags, [0, 60, 120], fields)) == [
        Point.from_dict(
            {"measurement": "a plan", "tags": tags, "time": time, "fields": values}
        ).to_line_protocol()
        for time, values in zip((0, 60), expected, strict=True)
    ]

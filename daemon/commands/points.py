"""`iesd points`: lists a site's points for a PLC's programmer, or as a link's table with those addresses."""

import csv
import json
import sys
from argparse import Namespace
from collections import Counter
from typing import Any

from pydantic import TypeAdapter, ValidationError

from daemon.commands.common import settings_of
from daemon.commands.point_list import ListedPoint, Need, site_points
from daemon.settings import Settings
from daemon.settings.messages import explain
from daemon.settings.models import AnyLink
from daemon.settings.net_power import NET_KW, directions_of
from ies_model.core.base import Name
from ies_model.errors import InputError

USUAL_PORTS = {"modbus": 502, "opcua": 4840, "bacnet": 47808}
NO_NUMBER = -9_999_999  # as `absent`: no power is that large, and a float32 holds it exactly
NO_STATUS = 65_535
REGISTERS = {"uint16": 1, "uint32": 2, "float32": 2}
Table = dict[str, Any]


def main(arguments: Namespace) -> int:
    settings = settings_of(arguments)
    link_keys = _link_keys(arguments)
    points = site_points(settings)
    connected = _connected_elsewhere(settings, arguments.link)
    # Those in use come first, so that they are neighbours and one request reads them all.
    free = sorted((point for point in points if point.key not in connected), key=_is_optional)
    tables = PLACERS[arguments.protocol](free)
    if arguments.format == "toml":
        _print_table(arguments.link, link_keys, tables)
    else:
        _print_csv(points, tables, connected)
    return 0


def _is_optional(point: ListedPoint) -> bool:
    return point.need == Need.OPTIONAL


def _link_keys(arguments: Namespace) -> Table:
    """The keys that say where the PLC is. They are validated, so that the table is sure to load."""
    port = USUAL_PORTS[arguments.protocol] if arguments.port is None else arguments.port
    keys = {"protocol": arguments.protocol, "host": arguments.host, "port": port}
    if arguments.protocol == "opcua":
        keys = {"protocol": "opcua", "url": f"opc.tcp://{arguments.host}:{port}"}
    links = {arguments.link: keys}
    try:
        TypeAdapter(dict[Name, AnyLink]).validate_python(links)
    except ValidationError as error:
        raise InputError(explain(error, "the link", Settings, links)) from None
    return keys


def _connected_elsewhere(settings: Settings, link: str) -> dict[str, str]:
    """By key, the points that the site file already maps or has in another link, and the table that does."""
    tables = {
        ("read", device, field): f"telemetry.{device}"
        for device, sources in settings.telemetry.items()
        for field in sources
    }
    for direction, links in (("read", settings.polling_links), ("write", settings.writing_links)):
        tables |= {(direction, *key): f"links.{name}" for key, name in links.items() if name != link}
    for (direction, device, field), table in list(tables.items()):
        if field in (directions_of(settings.components.get(device)) or ()):
            tables[direction, device, NET_KW] = table
    return {".".join(key): table for key, table in tables.items()}


def _type_and_code(point: ListedPoint) -> Table:
    """A type that needs no scale, and the code for "no value"."""
    if point.unit == "count":
        return {"type": "uint16"}
    if point.unit == "status":
        return {"type": "uint16", "absent": NO_STATUS}
    if point.unit == "Unix time":
        return {"type": "uint32", "absent": 0}
    return {"type": "float32", "absent": NO_NUMBER}


def _registers(points: list[ListedPoint]) -> dict[ListedPoint, Table]:
    """Holding registers: the setpoints from 0, and the readings from the next full hundred."""
    tables, address = {}, 0
    for direction in ("write", "read"):
        for point in (point for point in points if point.direction == direction):
            keys = _type_and_code(point)
            tables[point] = {"address": address, **keys}
            address += REGISTERS[keys["type"]]
        address += -address % 100
    return tables


def _nodes(points: list[ListedPoint]) -> dict[ListedPoint, Table]:
    return {point: {"node": f"ns=2;s=iesd.{point.key}", **_type_and_code(point)} for point in points}


def _objects(points: list[ListedPoint]) -> dict[ListedPoint, Table]:
    """Value objects. A setpoint needs no code for "no value", since it is relinquished."""
    object_types = {"status": "binary-value", "Unix time": "positive-integer-value"}
    tables, counts = {}, Counter[str]()
    for point in points:
        object_type = object_types.get(point.unit, "analog-value")
        counts[object_type] += 1
        tables[point] = {"object": f"{object_type},{counts[object_type]}"}
    return tables


PLACERS = {"modbus": _registers, "opcua": _nodes, "bacnet": _objects}


def _print_table(name: str, link_keys: Table, tables: dict[ListedPoint, Table]) -> None:
    print(f"\n[links.{name}]")
    for key, value in link_keys.items():
        print(f"{key} = {json.dumps(value, ensure_ascii=False)}")
    print("# The optional points are commented out.")
    for point in sorted(tables, key=lambda point: (_is_optional(point), point.direction == "read")):
        keys = ", ".join(f"{key} = {json.dumps(value)}" for key, value in tables[point].items())
        print(f"{'# ' if _is_optional(point) else ''}{point.key} = {{ {keys} }}")


def _print_csv(
    points: list[ListedPoint], tables: dict[ListedPoint, Table], connected: dict[str, str]
) -> None:
    place_columns = list(dict.fromkeys(key for table in tables.values() for key in table))
    columns = ["point", "device", "field", "direction", "need", "unit", "min", "max", "purpose"]
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow([*columns, *place_columns, "already_in"])
    for point in points:
        limits = ["" if limit is None else f"{limit:.10g}" for limit in (point.lowest, point.highest)]
        what = [point.key, point.device, point.field, point.direction, point.need, point.unit]
        place = [tables.get(point, {}).get(column, "") for column in place_columns]
        writer.writerow([*what, *limits, point.purpose, *place, connected.get(point.key, "")])

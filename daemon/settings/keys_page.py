"""The manual's page of site file keys, made from the docstrings of the settings' models.

Each table of a site file gets a Markdown table. A row stands once: a later table that has the same key, with
the same meaning and default, links to the first.
"""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from daemon.settings import Settings
from daemon.settings.feeds import Feed
from daemon.settings.links import BusSettings, LinkPoint
from ies_model.devices import UNIT_KEYS
from ies_model.devices.device import Device

Schema = dict[str, Any]

INTRODUCTION = """# Site file keys

This page lists every key of a [site file](configuration.md). `NAME` stands for a name of your choice,
and `[]` for an entry of a list. A key marked *signal* takes a number or a
[value that varies in time](#signals).

<!-- `make docs` writes this page. -->
"""
# The page's sections, each with the top-level keys whose tables it holds.
SECTIONS = {
    "The site": ["", "horizon", "solver"],
    "Devices": ["devices"],
    "Signals": [],
    "Loads, limits and reserves": ["loads", "substitutions", "limits", "exclusions", "reserves"],
    "Carbon and certificates": ["carbon", "certificates"],
    "The service": ["store", "inputs", "supervision", "service", "notify", "operators"],
    "Links": ["mqtt", "links"],
    "Feeds": ["feeds"],
    "Series and telemetry": ["series", "telemetry"],
}
SECTION_INTRODUCTIONS = {
    "Devices": "Each device is a table `[devices.NAME]` with a `type`. A *unit* starts and stops.",
    "Links": "Each link is a table `[links.NAME]` with a `protocol`.",
    "Feeds": "Each feed is a table `[feeds.NAME]` with a `provider`.",
    "Series and telemetry": "A *source* locates a series, or `telemetry.DEVICE.FIELD`, in the database.",
}
# Tables that may stand in many places, by the name of their model, and so have no one path as a heading.
SIGNALS = {
    "Series": "A series signal",
    "Bands": "A banded signal",
    "Band": "A band",
    "NamedSum": "A sum with named parts",
    "Dated": "A dated signal",
    "Since": "An entry of a dated signal",
}
HEADINGS = SIGNALS | {
    "Settings": "Top level",
    "Source": "A source",
    "Part": "A part of a sum",
    "SumTable": "A sum with keys for the whole",
    "BacnetObject": "A BACnet point",
    "Register": "A Modbus point",
    "Node": "An OPC UA point",
}
# The keys that a family of tables shares come before its first member, which is named here.
FAMILIES = {
    "Supply": ("Every device", Device.model_fields),
    "Chp": ("Every unit", UNIT_KEYS),
    "ModbusLink": ("Every link to a PLC", BusSettings.model_fields),
    "Register": ("Every point", LinkPoint.model_fields),
    "EnergyCharts": ("Every feed", Feed.model_fields.keys() - {"provider"}),
}
# A key's unit, by the first of these endings that fits.
UNITS = {
    "_kg_per_kwh": "kg/kWh",
    "_per_kw_hour": "money/kW/h",
    "_kw_per_hour": "kW/h",
    "_per_kwh": "money/kWh",
    "_per_kw": "money/kW",
    "_per_t": "money/t",
    "_cost_per_hour": "money/h",
    "_per_hour": "1/h",
    "_kwh_per_unit": "kWh",
    "_kg_per_period": "kg",
    "_per_certificate": "kg",
    "_kw": "kW",
    "_kwh": "kWh",
    "_t": "t",
    "_hours": "h",
    "_minutes": "min",
    "_days": "days",
    "_s": "s",
    "_cost": "money",
    "_price": "money",
}
EXTENDS = {"type": "string", "description": "A site file to start from."}


class KeyTable(NamedTuple):
    """One table of the page."""

    section: str
    heading: str
    description: str
    rows: dict[str, str]  # by key


def key_tables() -> str:
    """The text of docs/keys.md."""
    tables, lines = list(_tables()), [INTRODUCTION]
    written: list[KeyTable] = []
    for section in SECTIONS:
        lines += [f"## {section}", ""]
        if section in SECTION_INTRODUCTIONS:
            lines += [SECTION_INTRODUCTIONS[section], ""]
        for table in tables:
            if table.section == section:
                lines += _markdown(table, written)
                written.append(table)
    return "\n".join(lines)


def _markdown(table: KeyTable, earlier_tables: list[KeyTable]) -> list[str]:
    """A table's lines. Rows that stand in an earlier table become links to it."""
    rows, pointers = dict(table.rows), []
    contained = [earlier for earlier in earlier_tables if earlier.rows.items() <= rows.items()]
    for earlier in [*sorted(contained, key=lambda earlier: -len(earlier.rows)), *earlier_tables]:
        same = [key for key, row in rows.items() if earlier.rows.get(key) == row]
        if earlier in contained and same:
            pointers.append(f"the keys of {_link(earlier.heading)}")
        elif same:
            pointers.append(f"{', '.join(f'`{key}`' for key in same)} as in {_link(earlier.heading)}")
        for key in same:
            del rows[key]
    sentences = [table.description] if table.description else []
    if pointers:
        sentences.append(f"It takes {', and '.join(pointers)}.")
    lines = [f"### {table.heading}", ""]
    if sentences:
        lines += [" ".join(sentences), ""]
    if rows:
        lines += ["| Key | Values | Default | Meaning |", "|---|---|---|---|", *rows.values(), ""]
    return lines


def _link(heading: str) -> str:
    anchor = re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-")
    return f"[{heading[0].lower()}{heading[1:]}](#{anchor})"


def _tables() -> Iterator[KeyTable]:
    """Each table of a site file, and before a family of tables the keys that it shares."""
    schema = Settings.model_json_schema()
    schema["properties"] = {"extends": EXTENDS} | schema["properties"]
    section_of_key = {key: section for section, keys in SECTIONS.items() for key in keys}
    for path, table in _walk("", schema, schema["$defs"], set()):
        model, keys = table["title"], table["properties"]
        section = "Signals" if model in SIGNALS else section_of_key[path.partition(".")[0]]
        rows = {  # a key that only holds a table has no docstring
            key: _row(key, key_schema, key in table.get("required", []))
            for key, key_schema in keys.items()
            if "description" in key_schema and "const" not in key_schema
        }
        if model in FAMILIES:
            heading, shared = FAMILIES[model]
            yield KeyTable(section, heading, "", {key: rows[key] for key in rows if key in shared})
        heading, description = HEADINGS.get(model, f"`{path}`"), ""
        for key, key_schema in keys.items():
            if "const" in key_schema:  # the key that selects a type of device, a protocol or a provider
                heading = f'`{key} = "{key_schema["const"]}"`'
                description = table["description"].partition("\n")[0]
        yield KeyTable(section, heading, description, rows)


def _walk(path: str, table: Schema, definitions: Schema, seen: set[str]) -> Iterator[tuple[str, Schema]]:
    """Yield a table and each one nested in it, once, with its path in a site file."""
    yield path, table
    for key, key_schema in table["properties"].items():
        for where, name in _nested(f"{path}.{key}".lstrip("."), key_schema):
            if name not in seen and "properties" in definitions[name]:
                seen.add(name)
                yield from _walk(where, definitions[name], definitions, seen)


def _nested(path: str, node: Schema) -> Iterator[tuple[str, str]]:
    """Yield the path and name of each definition that a key's schema refers to."""
    if "$ref" in node:
        yield path, node["$ref"].rpartition("/")[2]
    for option in node.get("anyOf", []) + node.get("oneOf", []):
        yield from _nested(path, option)
    for value in (node.get("additionalProperties"), *node.get("patternProperties", {}).values()):
        if isinstance(value, dict):
            yield from _nested(f"{path}.NAME", value)
    if "items" in node:
        yield from _nested(f"{path}[]", node["items"])


def _row(key: str, key_schema: Schema, is_required: bool) -> str:
    unit = next((unit for ending, unit in UNITS.items() if f"_{key}".endswith(ending)), "")
    if key_schema.get("type") == "array":  # such as `hours`, when it is a list of spans
        unit = ""
    is_signal = any(name == "Bands" for _, name in _nested(key, key_schema))
    choices = [f"`{choice}`" for choice in key_schema.get("enum", [])]
    values = ", ".join(filter(None, [unit, "signal" if is_signal else "", *choices]))
    default = "required" if is_required else _default(key_schema)
    return f"| `{key}` | {values} | {default} | {' '.join(key_schema['description'].split())} |"


def _default(key_schema: Schema) -> str:
    default = key_schema.get("default")
    if default in (None, []) or isinstance(default, dict):
        return ""
    return "all" if isinstance(default, list) and len(default) > 3 else f"`{json.dumps(default)}`"

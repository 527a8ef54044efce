"""The JSON Schema of a site file and the table of its keys, both made from the settings' models."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from daemon.settings import Settings
from daemon.settings.warnings_page import warning_tables
from ies_model.devices import UNIT_KEYS
from ies_model.devices.device import Device

SCHEMA_FILE = "site.schema.json"
UNITS = {
    "_kg_per_kwh": "kg/kWh",
    "_per_kw_hour": "money/kW/h",
    "_kw_per_hour": "kW/h",
    "_per_kwh": "money/kWh",
    "_per_kw": "money/kW",
    "_per_t": "money/t",
    "cost_per_hour": "money/h",
    "_per_hour": "1/h",
    "kwh_per_unit": "kWh",
    "kg_per_period": "kg",
    "_per_certificate": "kg",
    "_kw": "kW",
    "_kwh": "kWh",
    "_t": "t",
    "_hours": "h",
    "_minutes": "min",
    "_days": "days",
    "_s": "s",
    "_cost": "money",
    "price": "money",
}
TITLES = {
    "Settings": "Top level",
    "Series": "A series signal",
    "Bands": "A banded signal",
    "Band": "A band",
    "NamedSum": "A sum with named parts",
    "Dated": "A dated signal",
    "Since": "An entry of a dated signal",
    "Source": "A source",
    "Part": "A part of a sum, beside the keys of a source",
    "SumTable": "A sum with keys for the whole",
    "BacnetObject": "A BACnet point",
    "Register": "A Modbus point",
    "Node": "An OPC UA point",
}
KEYS_PAGE = """# Site file keys

`make docs` generates this page from the settings' models. [Configuration](configuration.md) explains
signals, layers and sources. Devices are tables `[devices.<name>]`, each with a `type`.
"""
Schema = dict[str, Any]


def json_schema() -> str:
    """The JSON Schema, for editors. No key is required, since a file that extends another may omit any."""

    def lenient(node: Any) -> Any:
        if isinstance(node, list):
            return [lenient(item) for item in node]
        if not isinstance(node, dict):
            return node
        kept = {key: item for key, item in node.items() if key not in ("required", "discriminator", "title")}
        return {"anyOf" if key == "oneOf" else key: lenient(item) for key, item in kept.items()}

    schema = lenient(Settings.model_json_schema())
    schema["properties"]["extends"] = {"type": "string", "description": "A site file to start from."}
    weights = schema["$defs"]["Limit"]["properties"]["sum"]  # without quotes, a flow is a table in a table
    weights["additionalProperties"] = {"anyOf": [weights["additionalProperties"], {"type": "object"}]}
    band = schema["$defs"]["Band"]["properties"]
    band["value"] = band["price"]
    return json.dumps({"$schema": "https://json-schema.org/draft/2020-12/schema"} | schema, indent=1) + "\n"


def key_tables() -> str:
    """The text of docs/keys.md: a table for each table of a site file."""
    schema = Settings.model_json_schema()
    definitions, lines = schema["$defs"], [KEYS_PAGE]
    for path, table in _walk("", schema, definitions, set()):
        keys = table["properties"]
        kind = keys.get("type", {}).get("const")
        if kind == "supply":  # the first device
            lines += _table("Every device", keys, Device.model_fields, [])
            unit_keys = [key for key in UNIT_KEYS if key not in Device.model_fields]
            lines += _table(
                "`chp`, `genset`, `boiler`, `heat_pump` and `converter`",
                definitions["Chp"]["properties"],
                unit_keys,
                [],
            )
        title = f'`type = "{kind}"`' if kind else TITLES.get(table["title"], f"`{path}`")
        shown_keys = [key for key in keys if not (kind and key in UNIT_KEYS)]
        for key in keys.keys() & {"protocol", "provider"}:
            title += f' with `{key} = "{keys[key]["const"]}"`'
        if table["title"] == "Part":
            shown_keys = ["at_most"]
        lines += _table(title, keys, shown_keys, table.get("required", []))
    return "\n".join(lines)


def _walk(path: str, table: Schema, definitions: Schema, seen: set[str]) -> Iterator[tuple[str, Schema]]:
    """Yield a table and each one nested in it, once, with its path in a site file."""
    yield path, table
    for key, key_schema in table["properties"].items():
        for where, name in _nested(f"{path}.{key}".lstrip("."), key_schema):
            if name not in seen and "properties" in definitions[name]:
                seen.add(name)
                yield from _walk(where, definitions[name], definitions, seen)


def _table(title: str, keys: Schema, shown: Iterable[str], required: list[str]) -> list[str]:
    """The Markdown lines of one table. A key without a docstring is left out."""
    rows = []
    for key in (key for key in shown if "description" in keys[key]):
        key_schema = keys[key]
        unit = next((unit for suffix, unit in UNITS.items() if key.endswith(suffix)), "")
        is_signal = any(name == "Bands" for _, name in _nested(key, key_schema))
        choices = " or ".join(f"`{choice}`" for choice in key_schema.get("enum", []))
        values = ", ".join(filter(None, [unit, "signal" if is_signal else "", choices]))
        default = "required" if key in required else _default(key_schema)
        rows.append(f"| `{key}` | {values} | {default} | {' '.join(key_schema['description'].split())} |")
    return [f"## {title}", "", "| Key | Unit or values | Default | Meaning |", "|---|---|---|---|", *rows, ""]


def _nested(path: str, node: Schema) -> Iterator[tuple[str, str]]:
    """Yield the path and name of each definition that a key's schema refers to."""
    if "$ref" in node:
        yield path, node["$ref"].rpartition("/")[2]
    for option in node.get("anyOf", []) + node.get("oneOf", []):
        yield from _nested(path, option)
    for value in (node.get("additionalProperties"), *node.get("patternProperties", {}).values()):
        if isinstance(value, dict):
            yield from _nested(f"{path}.<name>", value)
    if "items" in node:
        yield from _nested(f"{path}[]", node["items"])


def _default(key_schema: Schema) -> str:
    default = key_schema.get("default")
    if default in (None, []) or isinstance(default, dict):
        return ""
    return "all" if isinstance(default, list) and len(default) > 3 else f"`{json.dumps(default)}`"


if __name__ == "__main__":
    Path("docs/warnings.md").write_text(warning_tables(), encoding="utf-8")
    Path("docs/keys.md").write_text(key_tables(), encoding="utf-8")
    Path("config", SCHEMA_FILE).write_text(json_schema(), encoding="utf-8")

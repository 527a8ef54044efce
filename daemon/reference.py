"""The JSON Schema of a site file and the table of its keys, both made from the settings' models."""

import json
from collections.abc import Iterator
from typing import Any

from daemon.settings import Settings

SCHEMA_FILE = "site.schema.json"
UNITS = {
    "_kg_per_kwh": "kg/kWh",
    "_kw_per_hour": "kW/h",
    "_per_kwh": "money/kWh",
    "_per_kw": "money/kW",
    "_per_t": "money/t",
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
Schema = dict[str, Any]


def json_schema() -> str:
    """For editors. A file that extends another may leave out any key, so none is required."""

    def lenient(node: Any) -> Any:
        if isinstance(node, list):
            return [lenient(item) for item in node]
        if not isinstance(node, dict):
            return node
        kept = {key: item for key, item in node.items() if key not in ("required", "discriminator", "title")}
        return {"anyOf" if key == "oneOf" else key: lenient(item) for key, item in kept.items()}

    schema = lenient(Settings.model_json_schema())
    schema["properties"]["extends"] = {"type": "string", "description": "A site file to start from."}
    band = schema["$defs"]["Band"]["properties"]
    band["value"] = band["price"]
    return json.dumps({"$schema": "https://json-schema.org/draft/2020-12/schema"} | schema, indent=1) + "\n"


def key_tables() -> str:
    """Markdown: a table for each table of a site file."""
    schema = Settings.model_json_schema()
    return "\n".join(_tables("", schema, schema["$defs"], set())).strip() + "\n"


def _tables(path: str, table: Schema, definitions: Schema, seen: set[str]) -> Iterator[str]:
    rows, children = [], []
    for key, own in table["properties"].items():
        nested = [
            (where, name)
            for where, name in _nested(f"{path}.{key}".lstrip("."), own)
            if "properties" in definitions[name]
        ]
        children += nested
        if "description" in own:
            is_signal = any(name == "Bands" for _, name in nested)
            unit = next((unit for suffix, unit in UNITS.items() if key.endswith(suffix)), "")
            default = "required" if key in table.get("required", []) else _default(own)
            unit = ", ".join(filter(None, [unit, "signal" * is_signal]))
            rows.append(f"| `{key}` | {unit} | {default} | {' '.join(own['description'].split())} |")
    kind = table["properties"].get("type", {}).get("const")
    title = {
        "Series": "A series signal",
        "Bands": "A banded signal",
        "Band": "A band",
        "Source": "A source",
    }.get(table["title"])
    yield f"### {title or (f'`{path}`' if path else 'Top level')}" + (f', `type = "{kind}"`' if kind else "")
    yield from ["", "| Key | Unit | Default | Meaning |", "|---|---|---|---|", *rows, ""]
    for where, name in children:
        if name not in seen:
            seen.add(name)
            yield from _tables(where, definitions[name], definitions, seen)


def _nested(path: str, node: Schema) -> Iterator[tuple[str, str]]:
    if "$ref" in node:
        yield path, node["$ref"].rpartition("/")[2]
    for option in node.get("anyOf", []) + node.get("oneOf", []):
        yield from _nested(path, option)
    for value in (node.get("additionalProperties"), *node.get("patternProperties", {}).values()):
        if isinstance(value, dict):
            yield from _nested(f"{path}.<name>", value)
    if "items" in node:
        yield from _nested(f"{path}[]", node["items"])


def _default(own: Schema) -> str:
    default = own.get("default")
    if default in (None, []) or isinstance(default, dict):
        return ""
    return "all" if isinstance(default, list) and len(default) > 3 else f"`{json.dumps(default)}`"

"""The JSON Schema of a site file. Run as a program, this also writes the manual's generated pages."""

import json
from pathlib import Path
from typing import Any

from daemon.settings import Settings
from daemon.settings.keys_page import EXTENDS, key_tables
from daemon.settings.warnings_page import warning_tables

SCHEMA_FILE = "site.schema.json"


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
    schema["properties"]["extends"] = EXTENDS
    weights = schema["$defs"]["Limit"]["properties"]["sum"]  # without quotes, a flow is a table in a table
    weights["additionalProperties"] = {"anyOf": [weights["additionalProperties"], {"type": "object"}]}
    band = schema["$defs"]["Band"]["properties"]
    band["value"] = band["price"]
    return json.dumps({"$schema": "https://json-schema.org/draft/2020-12/schema"} | schema, indent=1) + "\n"


if __name__ == "__main__":
    Path("docs/warnings.md").write_text(warning_tables(), encoding="utf-8")
    Path("docs/keys.md").write_text(key_tables(), encoding="utf-8")
    Path("config", SCHEMA_FILE).write_text(json_schema(), encoding="utf-8")

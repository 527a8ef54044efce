"""Turns pydantic's errors into messages that name the file, the key and the fix, and never a value."""

import difflib
from collections.abc import Sequence
from functools import cache
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

MOST_SHOWN = 10
KIND_KEYS = ("type", "protocol", "provider")  # say which kind of device, link or feed a table is


def explain(error: ValidationError, file: str, model: type[BaseModel], given: Any) -> str:
    """A line for each of the first errors. `given` is the data that `model` refused."""
    lines = []
    for detail in error.errors(include_input=False)[:MOST_SHOWN]:
        key = _key(detail["loc"], given)
        lines.append(": ".join(part for part in (file, key, _advice(detail, model)) if part))
    if error.error_count() > MOST_SHOWN:
        lines.append(f"{file}: and {error.error_count() - MOST_SHOWN} more")
    return "\n".join(lines)


def _key(location: Sequence[int | str], given: Any) -> str:
    """The location as the user wrote it, without the labels that pydantic adds for unions."""
    key = ""
    for index, part in enumerate(location):
        table = given if isinstance(given, dict) else {}
        names_type = part in map(table.get, KIND_KEYS) and (part not in table or index < len(location) - 1)
        if isinstance(part, int):
            key += f"[{part}]"
            given = given[part] if isinstance(given, list) and part < len(given) else None
        elif not names_type and not part.startswith(("<", "[")):
            key += f".{part}"
            given = table.get(part)
    return key.lstrip(".")


def _advice(detail: ErrorDetails, model: type[BaseModel]) -> str:
    """What is wrong and how to mend it, in a site file's terms where pydantic's own are unclear."""
    kind, context = detail["type"], detail.get("ctx", {})
    if kind == "extra_forbidden":
        near = difflib.get_close_matches(str(detail["loc"][-1]), _keys(model), 1, 0.7)
        if near and near[0] != detail["loc"][-1]:
            return f"unknown key; did you mean {near[0]}?"
        return "unknown key here; remove it or move it to the table that takes it"
    if kind == "missing":
        return "missing; add this key"
    kind_key = context.get("discriminator", "").strip("'")
    if kind == "union_tag_not_found":
        return (
            f"has no {kind_key}; add one, or correct the {'device' if kind_key == 'type' else 'table'}'s name"
        )
    if kind == "union_tag_invalid":
        return f"unknown {kind_key} {context['tag']}; use one of {context['expected_tags']}"
    if kind == "string_pattern_mismatch" and detail["loc"][-1] in ("published_at", "nominate_at"):
        return 'write a time of day like "13:00"'
    if kind == "string_pattern_mismatch":
        return "use lower-case letters, digits and _, starting with a letter"
    if kind == "model_type" and (table := _tables(model).get(context["class_name"])):
        return f"should be a table with the keys {', '.join(table['properties'])}"
    if kind == "tuple_type":
        return "should be a list, such as [0, 1]"
    if kind.startswith("date_"):
        return "should be a day, such as 2027-01-01"
    return detail["msg"].removeprefix("Value error, ").replace("Input should", "should")


@cache
def _tables(model: type[BaseModel]) -> dict[str, Any]:
    """The JSON Schema of each table within the model, by class name."""
    schema = model.model_json_schema()
    return {name: table for name, table in {"": schema, **schema["$defs"]}.items() if "properties" in table}


def _keys(model: type[BaseModel]) -> list[str]:
    return sorted({key for table in _tables(model).values() for key in table["properties"]})

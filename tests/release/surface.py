"""Lists the public surface, an entry a line.

To pin a release: python -m tests.release.surface > tests/release/COMMIT.txt
"""

import argparse
import json
import logging
import re
import sqlite3
import tempfile
import tomllib
from contextlib import closing
from pathlib import Path

import ies_model
from daemon import logs
from daemon.cli import build_parser
from daemon.database import open_database
from daemon.settings import Settings
from daemon.simulation.history import fill_history
from ies_model.core.calendar import iso
from ies_model.events import Code
from tests.daemon.rig import HOUR, iesd
from tests.daemon.running import service
from tests.servers import wait_for

SITE = Path(__file__).parent / "site.toml"
KEYED_BY_WHAT_HAPPENED = ("sources", "warnings", "changes", "difference", "adjustment", "imbalance_kwh")


def commands(_folder):
    """Each command's flags, and their choices."""
    parser = build_parser()
    (table,) = (action for action in parser._actions if isinstance(action, argparse._SubParsersAction))
    for name, command in {"iesd": parser, **table.choices}.items():
        for action in command._actions:
            for flag in action.option_strings or [action.dest]:
                yield f"{name} {flag}"
                yield from (f"{name} {flag} {choice}" for choice in action.choices or ())


def _schema_keys(path, node, definitions, within=()):
    if "$ref" in node and node["$ref"] not in within:
        table = definitions[node["$ref"].rpartition("/")[2]]
        yield from _schema_keys(path, table, definitions, (*within, node["$ref"]))
    if kind := node.get("properties", {}).get("type", {}).get("const"):
        path += f"({kind})"
    yield from (f"{path} = {value}" for value in node.get("enum", []))
    inner = [(path, option) for option in node.get("anyOf", []) + node.get("oneOf", [])]
    named = (node.get("additionalProperties"), *node.get("patternProperties", {}).values())
    inner += [(f"{path}.*", child) for child in named if isinstance(child, dict)]
    inner += [(f"{path}[]", node["items"])] if "items" in node else []
    for key, child in node.get("properties", {}).items():
        yield f"{path}.{key}"
        inner.append((f"{path}.{key}", child))
    for where, child in inner:
        yield from _schema_keys(where, child, definitions, within)


def keys(_folder):
    """Each key of a site file and of a state file."""
    for name, model in {"site": Settings, "state": ies_model.State}.items():
        schema = model.model_json_schema()
        yield from _schema_keys(name, schema, schema["$defs"])


def python(_folder):
    """The public names of `ies_model`."""
    yield from ies_model.__all__
    members = {
        "Site": ["model_validate"],
        "State": ["model_validate"],
        "Planner": ["plan", "model"],
        "Plan": [
            "status",
            "gap",
            "times",
            "devices",
            "loads",
            "cost",
            "carbon",
            "marginal_cost",
            "warnings",
            "to_dict",
        ],
    }
    for name, wanted in members.items():
        owner = getattr(ies_model, name)
        has = {*dir(owner), *getattr(owner, "__dataclass_fields__", ())}
        yield from (f"{name}.{member}" for member in wanted if member in has)


def warnings(_folder):
    return map(str, Code)


def _json_keys(path, content):
    if isinstance(content, list):
        for item in content:
            yield from _json_keys(f"{path}[]", item)
    elif isinstance(content, dict):
        for key, item in content.items():
            yield f"{path}.{key}"
            if key not in KEYED_BY_WHAT_HAPPENED:
                yield from _json_keys(f"{path}.{key}", item)


def _run(folder, *arguments):
    done = iesd(*arguments, "--set", f"state_dir={folder}")
    assert done.returncode == 0, done.stderr
    return done.stdout


def json_fields(folder):
    """The fields of the JSON that the planning commands print."""
    data, start = folder / "data.csv", "2024-03-12T00:00Z"
    rows = [f"2024-03-{12 + hour // 24}T{hour % 24:02}:00Z,50,300,400\n" for hour in range(30)]
    data.write_text("time,pv,electric_load,heat_load\n" + "".join(rows))
    advised = ["--set", "advisory=true"]
    calls = {
        "plan": ["--forecast", data],
        "ingest": [data],
        "study": ["--forecast", data],
        "backtest": ["--data", data, "--from", "2024-03-13T00:00Z"],
    }
    for name, arguments in calls.items():
        yield from _json_keys(name, json.loads(_run(folder, name, SITE, *arguments, "--json")))
    _run(folder, "run", SITE, "--once", "--at", start, *advised)
    yield from _json_keys("replay", json.loads(_run(folder, "replay", SITE, "--at", start, "--json")))
    varied = _run(folder, "backtest", SITE, *calls["backtest"], "--vary", "carbon.price_per_t=0,80", "--json")
    yield from _json_keys("backtest --vary", json.loads(varied))


def _with_a_day_of_history(folder):
    """The site's settings, and the time at which its simulated history ends."""
    settings = Settings.model_validate(tomllib.loads(SITE.read_text()) | {"state_dir": folder})
    with closing(open_database(settings)) as database:
        end, _ = fill_history(settings, database, 1, lambda: False)
    return settings, end


def ledger_fields(folder):
    """The JSON of the ledger's commands, for a period that is sealed and then corrected."""
    _, end = _with_a_day_of_history(folder)
    span = ["--from", iso(end - 4 * HOUR), "--to", iso(end - 2 * HOUR)]
    dearer = ["--present-tariffs", "--set", "devices.gas.price=0.06"]
    calls = {
        "close": ["--until", iso(end - 2 * HOUR)],
        "rebook": [*span, "--reason", "a dearer tariff", *dearer],
        "ledger": ["--revisions"],
        "ledger --verify": [],
    }
    for name, arguments in calls.items():
        printed = _run(folder, *name.split(), SITE, *arguments, "--json")
        yield from _json_keys(name, json.loads(printed))


def served(folder):
    """What the service stores and shows, once a simulated plant has a day behind it."""
    settings, start = _with_a_day_of_history(folder)
    with service(folder, start + 5, SITE, "--set", f"state_dir={folder}") as running:
        running.wait("cycle complete")
        wait_for(lambda: "iesd_cycles_total{" in running.request("/metrics")[1], "the metrics")
        for route in (
            "/",
            "/?site=all",
            "/healthz",
            "/metrics",
            "/plan.json",
            "/plan.csv",
            "/setpoints.json",
        ):
            if running.request(route)[0] == 200:
                yield f"route {route}"
        for route in ("/healthz", "/plan.json", "/setpoints.json"):
            yield from _json_keys(f"route {route}", json.loads(running.request(route)[1]))
        for name, labels in re.findall(r"(?m)^(iesd_\w+)(\S*)", running.request("/metrics")[1]):
            yield " ".join(["metric", name, *re.findall(r"(\w+)=", labels)])
    with closing(sqlite3.connect(settings.folder / "store.sqlite")) as database:
        for measurement, field, tags in database.execute("SELECT measurement, field, tags FROM series"):
            yield f"measurement {','.join([measurement, *json.loads(tags)])} {field}"


PARTS = {
    part.__name__: part for part in (commands, keys, python, warnings, json_fields, ledger_fields, served)
}


def entries(part, folder):
    """One part's entries, as the lines of a snapshot."""
    return {f"{part}: {entry}" for entry in PARTS[part](folder)}


if __name__ == "__main__":
    logs.configure(logging.ERROR)
    for name in PARTS:
        with tempfile.TemporaryDirectory() as scratch:
            print(*sorted(entries(name, Path(scratch))), sep="\n")

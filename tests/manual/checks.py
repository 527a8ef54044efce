"""Checks one command or one piece of a site file. A fault is an `AssertionError` that names it."""

import argparse
import contextlib
import io
import json
import re
import tomllib
from functools import cache
from pathlib import Path

from jsonschema import Draft202012Validator

from daemon.cli import build_parser
from daemon.settings.reference import SCHEMA_FILE
from daemon.settings.site_file import Overrides, load_settings
from ies_model import InputError
from tests.support import ROOT

SCHEMA = json.loads((ROOT / "config" / SCHEMA_FILE).read_text())
SITE_FILE = Draft202012Validator(SCHEMA)
SOURCE_FOLDERS = ("config/", "daemon/", "deploy/", "docs/", "ies_model/", "tests/", ".ci/", ".github/")
# What stands for a value in a sentence such as "`iesd replay SITE --at TIME` shows why".
PLACEHOLDERS = {"TIME": "2027-01-31", "DATE": "2027-01-31", "N": "1", "S": "1", "H": "1", "KW": "1"}


@cache
def subcommands():
    (action,) = [each for each in build_parser()._actions if isinstance(each, argparse._SubParsersAction)]
    return action.choices


def check_command(words, *, whole=True):
    """Check a command as far as that can be done without running it. A mention need not be `whole`."""
    program, *arguments = words
    for word in words:
        check_path(word)
    match Path(program).name:
        case "iesd" if whole:
            check_iesd_call(arguments)
        case "iesd":
            check_iesd_mention(arguments)
        case "make":
            targets = re.findall(r"(?m)^([\w-]+):", (ROOT / "Makefile").read_text())
            assert {word for word in arguments if "=" not in word} <= set(targets), "make has no such target"
        case "python" | "python3":
            check_python_call(arguments)
        case "pip":
            extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
            for names in re.findall(r"\[([\w,]+)\]", " ".join(arguments)):
                assert set(names.split(",")) <= extras.keys(), "the package has no such extra"


def check_path(word):
    """A path into the repository must exist. Git ignores deploy/.env, which a script makes."""
    if word.startswith(SOURCE_FOLDERS) and not re.search(r"[A-Z]{4}|\.env$| ", word):
        assert any(ROOT.glob(word.split("::")[0].rstrip("/."))), f"{word} does not exist"


def check_iesd_call(arguments):
    errors = io.StringIO()
    try:
        with contextlib.redirect_stderr(errors), contextlib.redirect_stdout(errors):
            parsed = vars(build_parser().parse_args([PLACEHOLDERS.get(word, word) for word in arguments]))
    except SystemExit as stop:  # with 0 after --help or --version
        assert stop.code == 0, errors.getvalue().splitlines()[-1]
        return
    for assignment in parsed.get("set", []):
        check_assignment(assignment)
    for variation in parsed.get("vary", []):
        check_assignment(variation.split(",")[0])


def check_iesd_mention(arguments):
    """A sentence may leave out the site and the values. What it does name must exist."""
    if not arguments or arguments[0].startswith("-"):
        check_iesd_call(arguments or ["--help"])
        return
    name, *words = [word.strip("[]") for word in arguments]
    if name.isupper():
        return
    assert name in subcommands(), f"iesd has no command {name}"
    flags = subcommands()[name]._option_string_actions
    for word, value in zip(words, [*words[1:], "--"], strict=False):
        if not word.startswith("--"):
            continue
        assert word in flags, f"iesd {name} has no flag {word}"
        if value.startswith("--") or value.isupper():
            continue
        if flags[word].choices:
            assert set(value.split("|")) <= set(flags[word].choices), f"{word} does not take {value}"
        if word in ("--set", "--vary"):
            check_assignment(value.split(",")[0])


def check_python_call(arguments):
    """A module or a script of the repository must exist, and its source must name each flag."""
    if arguments[:1] == ["-m"]:
        path = arguments[1].replace(".", "/")
        candidates = [f"{path}.py", f"{path}/__main__.py"]
    else:
        candidates = arguments[:1]
    if not candidates or not candidates[0].startswith(SOURCE_FOLDERS):
        return
    files = [ROOT / name for name in candidates if (ROOT / name).is_file()]
    assert files, "there is no such module"
    for flag in (word for word in arguments if word.startswith("--") and word != "--help"):
        assert f'"{flag}"' in files[0].read_text(), f"it has no flag {flag}"


def check_assignment(text):
    """Check the `KEY=VALUE` of `--set` against the site file's schema."""
    key, _, value = text.partition("=")
    if key.isupper():
        return
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        table = tomllib.loads(f"{key} = {json.dumps(value)}")
    assert SITE_FILE.is_valid(json.loads(json.dumps(table, default=str))), f"no site file can say {text}"


def check_loose_keys(table):
    """Keys that are shown without their table must fit some table of a site file."""
    tables = [SCHEMA, *(each for each in SCHEMA["$defs"].values() if "properties" in each)]
    for key, value in json.loads(json.dumps(table, default=str)).items():  # the schema has dates as text
        schemas = [each["properties"][key] for each in tables if key in each["properties"]]
        assert any(SITE_FILE.evolve(schema=schema).is_valid(value) for schema in schemas), (
            f"no table of a site file takes {key} = {value!r}"
        )


def load_on_a_site(fragment, sites, folder):
    """Load a fragment on the first of these site files that takes it, and return the new file."""
    file, errors = folder / f"fragment-{len(list(folder.iterdir()))}.toml", []
    for site in sites:
        file.write_text(f'extends = "{site}"\n{fragment}' if site else fragment)
        try:
            load_settings(file, Overrides(variables={}))
        except InputError as error:
            errors.append(f"on {site.name if site else 'nothing'}: {error}")
        else:
            return file
    raise AssertionError("\n".join(errors[:3]))

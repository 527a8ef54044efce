"""Loads a site's settings.

Later layers win: what the file extends, the file, secret files, the environment, `--set`.
"""

import json
import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_settings import (
    BaseSettings,
    EnvSettingsSource,
    NestedSecretsSettingsSource,
    SecretsSettingsSource,
    SettingsConfigDict,
    SettingsError,
)

from daemon.files.text import odd_character, read_text
from daemon.logs import hide
from daemon.settings import Settings
from daemon.settings.messages import KIND_KEYS, explain
from ies_model.errors import InputError

PREFIX = "IESD_"
SECRETS_DIR = "IESD_SECRETS_DIR"
SERVICE_LINK = re.compile("_(PORT|SERVICE_HOST)(_|$)")
MOST_EXTENDS = 16
Table = dict[str, Any]


class _Layers(BaseSettings, Settings):
    """Tells pydantic-settings the keys and their types. It is never instantiated."""

    model_config = SettingsConfigDict(env_prefix=PREFIX, env_nested_delimiter="__", env_prefix_target="all")


class _Variables(EnvSettingsSource):
    """Reads the variables that it is given, since the service clears its own before it starts workers."""

    def __init__(self, variables: Mapping[str, str]) -> None:
        super().__init__(_Layers)
        self.env_vars = {name.lower(): value for name, value in variables.items() if value}


def _iesd_variables() -> dict[str, str]:
    variables = {name: value for name, value in os.environ.items() if name.upper().startswith(PREFIX)}
    if "KUBERNETES_SERVICE_HOST" in os.environ:  # it sets IESD_PORT and the like for a Service called iesd
        return {
            name: value for name, value in variables.items() if "__" in name or not SERVICE_LINK.search(name)
        }
    return variables


@dataclass(frozen=True)
class Overrides:
    """The layers above a site file: secret files, `IESD_` variables and `--set`."""

    assignments: Sequence[str] = ()  # from --set
    variables: Mapping[str, str] = field(default_factory=_iesd_variables)

    def layers(self) -> list[Table]:
        """Each layer as a nested table, the weakest first."""
        variables = {name: value for name, value in self.variables.items() if name != SECRETS_DIR}
        keys = {info.alias or key for key, info in Settings.model_fields.items()}
        for name in variables:
            if name[len(PREFIX) :].lower().split("__")[0] not in keys:
                raise InputError(f"the variable {name} names no setting; nest with __, as in IESD_STORE__URL")
        try:
            from_environment = [self._secret_files(), _Variables(variables)()]
        except (SettingsError, OSError, UnicodeError) as error:
            cause = error if isinstance(error, SettingsError | OSError) else "a secret file is not text"
            raise InputError(f"the environment or a secret file cannot be read: {cause}") from None
        return [*map(_with_lists, from_environment), *map(_assignment, self.assignments)]

    def _secret_files(self) -> Table:
        chosen = self.variables.get(SECRETS_DIR)
        if chosen and not Path(chosen).is_dir():
            raise InputError(f"{SECRETS_DIR} is {chosen}, which is not a folder; correct it")
        folder = Path(chosen or os.environ.get("CREDENTIALS_DIRECTORY") or "/run/secrets")
        if not chosen and not any(folder.glob("[iI][eE][sS][dD]_*")):
            return {}
        return NestedSecretsSettingsSource(
            SecretsSettingsSource(_Layers, secrets_dir=folder), secrets_dir=folder
        )()


def load_settings(path: Path, overrides: Overrides | None = None) -> Settings:
    """Load and validate a site file, and hide its secrets from the logs. A bad one is an `InputError`."""
    table = {"name": path.stem} | _with_parents(path, [])
    for layer in (overrides or Overrides()).layers():
        table = merged(table, layer)
    try:
        settings = Settings.model_validate(table)
    except ValidationError as error:
        raise InputError(explain(error, str(path), Settings, table)) from None
    hide(settings.secrets)
    return settings


def example(name: str) -> Path:
    """A file of the checkout's config folder, which a wheel carries inside the package."""
    package = Path(__file__).parents[1]
    candidates = (package.parent / "config" / name, package / "config" / name)
    return next(path for path in candidates if path.exists())


def merged(base: Table, over: Table) -> Table:
    """Merge two tables key by key, with `over` winning. Another kind of signal or device replaces the old
    whole.
    """
    result = dict(base)
    for key, value in over.items():
        old = result.get(key)
        if isinstance(old, dict) and isinstance(value, dict) and not _other_kind(old, value):
            value = merged(old, value)
        result[key] = value
    return result


def _other_kind(old: Table, new: Table) -> bool:
    """Whether `new` is another kind of signal, device, link or feed than `old`."""
    old_kind, new_kind = ({"series", "bands", "dated", "sum"} & table.keys() for table in (old, new))
    swaps_signal = bool(old_kind and new_kind and not old_kind & new_kind)
    return swaps_signal or any(key in old and new.get(key, old[key]) != old[key] for key in KIND_KEYS)


def _with_parents(path: Path, children: list[Path]) -> Table:
    """Read a file, and merge it onto those that it extends. `children` are the files that led to it."""
    if path.resolve() in (child.resolve() for child in children):
        raise InputError(f"{children[0]}: extends goes in a circle through {path}; remove one link")
    if len(children) > MOST_EXTENDS:
        raise InputError(f"{children[0]}: extends goes more than {MOST_EXTENDS} files deep; flatten it")
    text = read_text(path)
    try:
        table = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        advice = odd_character(text, error) or "check the quotes, commas and backslashes"
        raise InputError(f"{path}: not valid TOML: {error}; {advice}") from None
    _anchor_paths(table, path.parent)
    parent = table.pop("extends", None)
    if parent is None:
        return table
    if not isinstance(parent, str) or "\0" in parent:
        raise InputError(f'{path}: extends: give one file name, such as "base.toml"')
    return merged(_with_parents(path.parent / parent, [*children, path]), table)


def _anchor_paths(table: Table, folder: Path) -> None:
    """Make a file's relative paths absolute, so they mean the same whichever folder iesd starts in."""
    links = table["links"].values() if isinstance(table.get("links"), dict) else ()
    for holder in (table, *table.values(), *links):
        if not isinstance(holder, dict):
            continue
        for key in ("state_dir", "ca_file", "certificate_file", "key_file", "server_certificate_file"):
            if isinstance(holder.get(key), str):
                holder[key] = str(folder.absolute() / Path(holder[key]).expanduser())


def _assignment(text: str) -> Table:
    """Turn `a.b=1` from `--set` into a nested table."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError("--set needs KEY=VALUE, such as --set devices.battery.soc_min=0.2")
    table: Any = _parsed(key, value)
    for part in reversed(key.strip().split(".")):
        table = {part: table}
    result: Table = table
    return result


def _with_lists(table: Table) -> Table:
    """The table with each value that is written as a list or a table parsed."""
    return {
        key: _with_lists(value) if isinstance(value, dict) else _parsed(key, value)
        for key, value in table.items()
    }


def _parsed(key: str, value: Any) -> Any:
    """Parse a list or a table, as TOML or JSON. All else stays text, which the key's type converts."""
    if not isinstance(value, str) or not value.startswith(("[", "{")) or key.endswith(("password", "token")):
        return value
    try:
        return tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return json.loads(value)
        except ValueError:
            return value

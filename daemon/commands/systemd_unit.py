"""Lets a command see a site as its systemd unit does: with the unit's secrets, variables and state."""

import atexit
import os
import sys
from contextlib import suppress
from pathlib import Path

from dotenv import dotenv_values

from daemon.settings.site_file import PREFIX, Overrides
from ies_model.errors import InputError

SITES, STATES = Path("/etc/iesd"), Path("/var/lib/iesd")  # as in deploy/systemd/iesd@.service


def overrides_for(site: Path, assignments: list[str]) -> Overrides:
    """A site file's overrides, with its unit's if it has one. The caller's variables and `--set` win."""
    from_caller = Overrides(assignments)
    secrets = SITES / f"{site.stem}.secrets"
    if site.absolute().parent.resolve() != SITES or not secrets.is_dir() or "STATE_DIRECTORY" in os.environ:
        return from_caller
    try:
        variables = {f"{PREFIX}{file.name.upper()}": file.read_text().strip() for file in secrets.iterdir()}
        lines = dotenv_values(SITES / f"{site.stem}.env", interpolate=False)
    except UnicodeError:
        raise InputError(f"a secret or variable of iesd@{site.stem} is not text") from None
    except PermissionError:
        print(
            f"warning: only root sees the secrets and state of iesd@{site.stem}; going on without",
            file=sys.stderr,
        )
        return from_caller
    variables |= {name: value for name, value in lines.items() if value and name.upper().startswith(PREFIX)}
    os.environ["STATE_DIRECTORY"] = str(STATES / site.stem)
    atexit.register(_restore_ownership, STATES / site.stem)
    return Overrides(assignments, variables | dict(from_caller.variables))


def _restore_ownership(state: Path) -> None:
    """Give each file in the state folder to the folder's owner, since the service could not use root's.

    The service may write there, so no symbolic link is followed.
    """
    with suppress(OSError):  # the unit has never run, and takes all over when it does
        owner = state.stat()
        for _, folders, files, handle in os.fwalk(state.resolve()):
            for name in (*folders, *files):
                with suppress(FileNotFoundError):
                    if os.stat(name, dir_fd=handle, follow_symlinks=False).st_uid != owner.st_uid:
                        os.chown(name, owner.st_uid, owner.st_gid, dir_fd=handle, follow_symlinks=False)

"""Follows the Dockerfile's build stage in a temporary folder, then tries what it installed.

    python -m tests.deploy.install_image [PYTHON]

It downloads every dependency, so it is not one of the tests.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.deploy.running import get, image_command, image_environment, instructions, running, succeeds
from tests.servers import wait_for
from tests.support import ROOT, free_port


def install(source, prefix, python):
    steps = instructions()
    for word, rest in steps[steps.index(("FROM", "base AS build")) : steps.index(("FROM", "base"))]:
        print(word, rest, flush=True)
        if word == "COPY":
            *names, target = rest.split()
            for name in names:
                (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / target)
        elif word == "RUN":
            command = rest.replace("/opt/iesd", str(prefix)).replace("python ", f"{python} ")
            subprocess.run(command, shell=True, check=True, cwd=source, env=os.environ | {"PIP_QUIET": "1"})


def main(python=sys.executable):
    with tempfile.TemporaryDirectory() as name:
        folder, port = Path(name), free_port()
        (folder / "src").mkdir()
        install(folder / "src", folder / "iesd", python)
        shutil.rmtree(folder / "src")  # the last stage has no sources
        assert not list(folder.glob("iesd/lib/*/site-packages/deploy"))
        environment = image_environment(folder / "state", port, folder / "iesd/bin")
        for arguments in (["demo"], ["init", "site.toml"]):
            subprocess.run(
                [*image_command("ENTRYPOINT"), *arguments], check=True, cwd=folder, env=environment
            )
        command = [
            word.replace("/etc/iesd", name) for word in image_command("ENTRYPOINT") + image_command("CMD")
        ]
        with running(command, environment, folder / "log") as service:
            wait_for(lambda: succeeds(image_command("HEALTHCHECK"), environment), "the health check")
            assert "Advisory mode" in get(port)
        assert service.returncode == 0
        size_mb = sum(path.lstat().st_size for path in (folder / "iesd").rglob("*")) / 1e6
        print(f"Installed {size_mb:.0f} MB. The demo, the default command and the health check work.")


if __name__ == "__main__":
    main(*sys.argv[1:])

"""Copies the version in pyproject.toml to the image's tag in the deployment files and the manual."""

import re
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
VERSION: str = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
IMAGE = re.compile(r"\biesd:\d+\.\d+[\w.]*\w")


def outdated_files() -> dict[Path, str]:
    """The new text of each file that names the image by another version."""
    paths = [ROOT / "deploy/Dockerfile", *ROOT.glob("deploy/*.yaml"), *ROOT.glob("docs/*.md")]
    texts = {path: path.read_text(encoding="utf-8") for path in paths}
    renewed = {path: IMAGE.sub(f"iesd:{VERSION}", text) for path, text in texts.items()}
    return {path: text for path, text in renewed.items() if text != texts[path]}


if __name__ == "__main__":
    for path, text in outdated_files().items():
        path.write_text(text, encoding="utf-8")

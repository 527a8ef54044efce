"""Writes the files that Grafana is provisioned with."""

import json
from pathlib import Path

from grafana_foundation_sdk.cog.encoder import JSONEncoder

from deploy.grafana.generator import alerts, carbon, health, operations

FOLDER = Path(__file__).parent.parent


def files() -> dict[Path, str]:
    """The text of each generated file, by its path."""
    contents = {
        "dashboards/operations.json": operations.build(),
        "dashboards/carbon.json": carbon.build(),
        "dashboards/health.json": health.build(),
        "provisioning/alerting/iesd.json": alerts.build(),
    }
    return {
        FOLDER / name: json.dumps(content, cls=JSONEncoder, indent=1, sort_keys=True) + "\n"
        for name, content in contents.items()
    }


if __name__ == "__main__":
    for path, text in files().items():
        path.write_text(text, encoding="utf-8")
        print(f"Wrote {path}")

"""`iesd study`: the paper's five scenarios and its sweeps, for any site."""

import csv
import json
from argparse import Namespace
from pathlib import Path
from typing import Any

from daemon.commands.common import print_json, print_notes, print_table, progress, settings_of
from daemon.commands.plan import read_state
from daemon.commands.series_file import horizon_from_file
from daemon.report.page import write
from daemon.simulation.reports.study import scenario_table, study_page
from daemon.simulation.study import Study, run_study
from daemon.solving.choice import open_workers
from ies_model.state import State

FOLDER = Path("iesd-study")
FORMULA_STARTS = ("=", "+", "-", "@")


def main(arguments: Namespace) -> int:
    settings = settings_of(arguments)
    state = read_state(arguments.state, settings) if arguments.state else State()
    window = horizon_from_file(arguments.forecast, settings, state, arguments)
    folder = arguments.out or (None if arguments.json else FOLDER)
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
    with open_workers(settings.service) as workers:
        study = run_study(settings, window, workers.solve, progress)
    if arguments.json:
        print_json(study.to_dict())
    else:
        table = scenario_table(study)
        print_table(table.headers, [[str(cell) for cell in row] for row in table.rows])
        print(f"\n{table.note}", *study.notes, *(f"Warning: {line}" for line in study.warnings), sep="\n")
    if folder:
        write_files(study, folder)
        print_notes([f"Report: {folder / 'study.html'}, with CSV and JSON beside it"])
    return 0


def write_files(study: Study, folder: Path) -> None:
    content = study.to_dict()
    write(study_page(study), folder / "study.html")
    (folder / "study.json").write_text(json.dumps(content, indent=1, allow_nan=False), encoding="utf-8")
    site = {key: content[key] for key in ("site", "currency")}
    _write_csv(folder / "scenarios.csv", [site | row for row in content["scenarios"]])
    points = [site | {"sweep": name} | row for name, rows in content["sweeps"].items() for row in rows]
    _write_csv(folder / "sweeps.csv", points)


def _write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    flat = [_flat(row) for row in rows]
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(flat[0]) if flat else ["site", "currency", "sweep", "value"])
        writer.writeheader()
        writer.writerows(flat)


def _flat(row: dict[str, Any]) -> dict[str, Any]:
    """A row as CSV cells, with a column for each nested key."""
    cells: dict[str, Any] = {}
    for key, value in row.items():
        if isinstance(value, dict):
            cells |= {f"{key}.{part}": round(amount, 6) + 0.0 for part, amount in value.items()}
        else:  # a spreadsheet would run a name that looks like a formula
            cells[key] = f"'{value}" if isinstance(value, str) and value.startswith(FORMULA_STARTS) else value
    return cells

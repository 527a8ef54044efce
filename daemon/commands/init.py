"""`iesd init`: writes a commented site file, its JSON Schema and, if asked, series to try it on."""

import json
import re
import time
from argparse import Namespace

from daemon.settings.reference import SCHEMA_FILE, json_schema
from daemon.settings.site_file import Overrides, example, load_settings
from daemon.simulation.generated import generated_frame
from ies_model.core.calendar import DAY_S
from ies_model.errors import InputError

SAMPLE_DAYS = 35


def main(arguments: Namespace) -> int:
    path, sample = arguments.site, arguments.sample
    template = example(f"{arguments.template}.toml")
    for target in filter(None, (path, sample)):
        if target.exists():
            raise InputError(f"{target} exists already; choose another name or remove it")
        target.parent.mkdir(parents=True, exist_ok=True)
    name = json.dumps(path.stem, ensure_ascii=False)
    text = re.sub(r'(?m)^name = "\w+"', lambda _: f"name = {name}", template.read_text(encoding="utf-8"))
    path.write_text(text, encoding="utf-8")
    (path.parent / SCHEMA_FILE).write_text(json_schema(), encoding="utf-8")
    print(f"Wrote {path} and, for your editor's completion, {path.parent / SCHEMA_FILE}.")
    if sample:
        site = load_settings(template, Overrides(variables={}))
        start = site.step_start(time.time()) - SAMPLE_DAYS * DAY_S
        frame = generated_frame(
            site, site.all_series, start, (SAMPLE_DAYS + 3) * DAY_S // site.horizon.step_s
        )
        frame.round(2).to_csv(sample, date_format="%Y-%m-%dT%H:%M:%SZ")
        print(f"Wrote {sample}: generated series for the last {SAMPLE_DAYS} days and the next three.")
    print(f"Next: edit it, then run `iesd check {path}`.")
    return 0

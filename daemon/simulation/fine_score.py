"""Prices a run that was made at the data's own interval, and gives its figures by the step."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from daemon.simulation.carrier_values import CarrierValues
from daemon.simulation.score import Score, score
from ies_model.core.base import Array, Fields
from ies_model.core.window import Window
from ies_model.site import Site


def score_in_detail(
    site: Site, fields: Mapping[str, Fields], fine: Window, carrier_values: CarrierValues
) -> Score:
    """A peak is billed by its charge's interval, else by the step."""
    parts = site.horizon.step_s // fine.step_s
    if parts == 1:
        return score(site, fields, fine, carrier_values)
    billed, with_peaks = _billed_by_interval(site, fine.step_s), dict(fields)
    for name, device in billed.devices.items():
        for quantity, peak in device.billed_peaks.items():
            size = peak.interval_s // fine.step_s
            means_kw = np.repeat(fields[name][peak.field].reshape(-1, size).mean(axis=1), size)
            with_peaks[name] = with_peaks[name] | {quantity: means_kw}
    found = score(billed, with_peaks, fine, carrier_values)
    by_step = {name: {key: _by_step(key, own[key], parts) for key in own} for name, own in fields.items()}
    return replace(
        found,
        fields=by_step,
        cost_parts={key: own.reshape(-1, parts).sum(axis=1) for key, own in found.cost_parts.items()},
        carbon={key: own.reshape(-1, parts).sum(axis=1) for key, own in found.carbon.items()},
        peak_import_kw={
            name: max(float(with_peaks[name][key].max()) for key in billed.devices[name].billed_peaks)
            if billed.devices[name].billed_peaks
            else float(by_step[name]["import_kw"].max())
            for name in found.peak_import_kw
        },
    )


def _by_step(field: str, values: Array, parts: int) -> Array:
    rows = values.reshape(-1, parts)
    return np.asarray(
        rows[:, -1] if field == "soc" else rows.max(axis=1) if field == "on" else rows.mean(axis=1)
    )


def _billed_by_interval(site: Site, part_s: int) -> Site:
    """An interval that the parts do not fill, or that does not fill the step, becomes the step."""
    content: dict[str, Any] = site.changed().model_dump(by_alias=True)
    for device in content["devices"].values():
        for charge in filter(None, [device.get("demand_charge"), *device.get("demand_charges", {}).values()]):
            interval_s = 60 * (charge["interval_minutes"] or site.horizon.step_minutes)
            if interval_s % part_s or site.horizon.step_s % interval_s or not charge["interval_minutes"]:
                charge["interval_minutes"] = site.horizon.step_minutes
    return Site.model_validate(content)

"""Scores a run that was made at the data's interval, which may be finer than the site's step."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from daemon.simulation.carrier_values import CarrierValues
from daemon.simulation.score import Score, score
from ies_model.core.base import Array, Fields
from ies_model.core.window import Window
from ies_model.site import Site


def score_fine_run(
    site: Site, fields: Mapping[str, Fields], fine: Window, carrier_values: CarrierValues
) -> Score:
    """Score a run over the substeps of `fine`, and give its figures by the step.

    A peak is billed by its demand charge's interval, or else by the step.
    """
    substeps = site.horizon.step_s // fine.step_s
    if substeps == 1:
        return score(site, fields, fine, carrier_values)
    billed = _billed_by_interval(site, fine.step_s)
    with_peaks = dict(fields)
    for name, device in billed.devices.items():
        for quantity, peak in device.billed_peaks.items():
            size = peak.interval_s // fine.step_s
            means_kw = np.repeat(fields[name][peak.field].reshape(-1, size).mean(axis=1), size)
            with_peaks[name] = with_peaks[name] | {quantity: means_kw}
    fine_score = score(billed, with_peaks, fine, carrier_values)
    by_step = {
        name: {field: _by_step(field, values, substeps) for field, values in device_fields.items()}
        for name, device_fields in fields.items()
    }

    def summed_by_step(amounts: Fields) -> Fields:
        return {key: values.reshape(-1, substeps).sum(axis=1) for key, values in amounts.items()}

    def peak_import_kw(name: str) -> float:
        if quantities := billed.devices[name].billed_peaks:
            return max(float(with_peaks[name][quantity].max()) for quantity in quantities)
        return float(by_step[name]["import_kw"].max())

    return replace(
        fine_score,
        fields=by_step,
        cost_parts=summed_by_step(fine_score.cost_parts),
        carbon=summed_by_step(fine_score.carbon),
        peak_import_kw={name: peak_import_kw(name) for name in fine_score.peak_import_kw},
    )


def _by_step(field: str, values: Array, substeps: int) -> Array:
    """Downsample a field: a step's last state of charge, whether it was on at all, or its mean flow."""
    rows = values.reshape(-1, substeps)
    if field == "soc":
        return rows[:, -1]
    if field == "on":
        return np.asarray(rows.max(axis=1))
    return np.asarray(rows.mean(axis=1))


def _billed_by_interval(site: Site, substep_s: int) -> Site:
    """The site with an explicit interval for every demand charge.

    An interval that the substeps do not divide, or that does not divide the step, becomes the step.
    """
    content: dict[str, Any] = site.changed().model_dump(by_alias=True)
    for device in content["devices"].values():
        for charge in filter(None, [device.get("demand_charge"), *device.get("demand_charges", {}).values()]):
            interval_s = 60 * (charge["interval_minutes"] or site.horizon.step_minutes)
            if interval_s % substep_s or site.horizon.step_s % interval_s or not charge["interval_minutes"]:
                charge["interval_minutes"] = site.horizon.step_minutes
    return Site.model_validate(content)

"""Plays the plant a step at a time, with perfect sensors."""

from collections.abc import Iterator, Mapping

from daemon.database.base import Points, Value
from daemon.simulation.plant.true_plant import Plant, SeriesValues
from ies_model.core.base import StepFields
from ies_model.core.calendar import DAY_S
from ies_model.devices.component import FieldKind, load_name
from ies_model.operation import Step
from ies_model.site import Site

LONG_AGO_S = 7 * DAY_S


def metered_names(site: Site) -> list[str]:
    """The components that have meters: the devices, and the loads that the site file names."""
    return [*site.devices, *map(load_name, site.loads)]


def telemetry(site: Site, name: str, times: list[int], fields: Mapping[str, Value]) -> Points:
    """The same readings at each of these times."""
    repeated = {field: [value] * len(times) for field, value in fields.items()}
    return Points("telemetry", {"site": site.name, "device": name}, times, repeated)


def actuals(site: Site, start: int, series: SeriesValues) -> list[Points]:
    """The measured values of a step's series."""
    return [
        Points.one("actual", {"site": site.name, "series": name}, start, {"value": value})
        for name, value in series.items()
    ]


def first_report(plant: Plant) -> Iterator[Points]:
    """The plant's state before it has run. A status is dated long ago, so that no minimum time binds."""
    for name, device in plant.site.devices.items():
        for field in device.state_telemetry:
            age_s = LONG_AGO_S if device.kind_of(field) == FieldKind.FLAG else 1
            yield telemetry(
                plant.site, name, [plant.time - age_s], {field: plant.value(name, field, plant.time)}
            )


def run_and_report(
    plant: Plant, setpoints: Mapping[str, StepFields], series: SeriesValues, substeps: int = 1
) -> tuple[Step, list[Points]]:
    """Run one step, or one of its substeps. Return the flows, and their readings with the SoC at the end."""
    site, start = plant.site, plant.time
    end = start + site.horizon.step_s // substeps
    plant.command_all(setpoints)
    flows = plant.run(end, series)
    times = list(range(start, end, (end - start) // 4)) if substeps == 1 else [start]
    readings = []
    for name in metered_names(site):
        metered = {field: flows[name][field] for field in site.components[name].metered_fields}
        readings.append(telemetry(site, name, times, metered))
        if "soc" in flows[name]:
            readings.append(telemetry(site, name, [end], {"soc": flows[name]["soc"]}))
    return flows, readings

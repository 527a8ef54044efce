"""What a simulated plant's meters show of its true values."""

import random
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from ies_model.devices.component import FieldKind
from ies_model.site import Site

Key = tuple[str, str]  # a component and its field
TrueValue = Callable[[str, str, float], float]  # of a component's field at a time
OPPOSITES = {
    "import_kw": "export_kw",
    "export_kw": "import_kw",
    "charge_kw": "discharge_kw",
    "discharge_kw": "charge_kw",
}
BURNER_PERIOD_S = 1800


class Distortion(Enum):
    """How a reading departs from the true value. Each says what its `size` is."""

    FROZEN = auto()
    LATE = auto()  # by `size` seconds
    REVERSED = auto()  # it shows the opposite flow
    SCALED = auto()  # by the factor `size`, which may be 0
    OFFSET = auto()  # by `size`
    SLOW = auto()  # it is renewed every `size` seconds
    MISSING = auto()
    CYCLING = auto()  # a burner rests for the share `size` of each period. Its mean is true


class SensorFault(NamedTuple):
    distortion: Distortion
    size: float = 0


class Sensors:
    """Turns true values into readings, with noise and the `faults` that are present."""

    def __init__(
        self, site: Site, numbers: random.Random, flow_noise: float = 0, soc_noise: float = 0
    ) -> None:
        """The noise is a standard deviation: as a share of the flow, and of the capacity."""
        self._site, self._numbers = site, numbers
        self._flow_noise, self._soc_noise = flow_noise, soc_noise
        self.faults: dict[Key, SensorFault] = {}
        self._shown: dict[Key, tuple[float, float]] = {}  # the last new reading's time and value

    def read(self, name: str, field: str, time: float, true_value: TrueValue) -> float | None:
        """The reading at this time, or None if there is none."""
        key = (name, field)
        distortion, size = self.faults.get(key, (None, 0))
        if distortion is Distortion.MISSING:
            return None
        if key in self._shown:
            shown_at, shown = self._shown[key]
            if distortion is Distortion.FROZEN or (distortion is Distortion.SLOW and time < shown_at + size):
                return shown
        if distortion is Distortion.REVERSED:
            field = OPPOSITES.get(field, field)
        value = true_value(name, field, time - size if distortion is Distortion.LATE else time)
        if distortion is Distortion.SCALED:
            value *= size
        elif distortion is Distortion.OFFSET:
            value = min(max(value + size, 0), 1)
        elif distortion is Distortion.CYCLING:
            is_resting = time % BURNER_PERIOD_S >= (1 - size) * BURNER_PERIOD_S
            value = 0 if is_resting else value / (1 - size)
        value = self._with_noise(self._site.components[name].kind_of(field), value)
        self._shown[key] = time, value
        return value

    def _with_noise(self, kind: FieldKind, value: float) -> float:
        if kind is FieldKind.SOC and self._soc_noise:
            return value + self._numbers.gauss(0, self._soc_noise)
        if kind is FieldKind.FLOW and self._flow_noise:
            return value * (1 + self._numbers.gauss(0, self._flow_noise))
        return value

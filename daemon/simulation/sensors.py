"""A simulated plant's sensors and the way from them to the store."""

import random
from collections import defaultdict

from daemon.database.base import Points
from daemon.simulation.faults import InjectedFaults, Spells

NO_DATA = (65535.0, 4294967.295, -999.0)
LATE_S = 40 * 60


class Sensors:
    """Turns true values into readings that may be noisy, stuck, late or a code for no data."""

    def __init__(self, site: str, flaws: InjectedFaults) -> None:
        self._site, self._flaws, self._numbers = site, flaws, random.Random(f"{flaws.seed} sensors")
        self._spells: dict[tuple[str, str], tuple[Spells, Spells]] = {}
        self._shown: dict[tuple[str, str], float] = {}
        self._under_way: list[tuple[int, str, str, int, float]] = []  # due, device, field, stamp, value
        self.misled_at: dict[str, int] = {}  # when a sensor of each device was last stuck or late

    def read(self, device: str, field: str, time: int, value: float) -> None:
        flaws, numbers, key = self._flaws, self._numbers, (device, field)
        if key not in self._spells:
            seed = f"{flaws.seed} {device}.{field}"
            self._spells[key] = (
                Spells(f"{seed} stuck", flaws.stuck_sensors, 12),
                Spells(seed, flaws.late_sensors, 4),
            )
        is_stuck, is_late = (spells.is_on(time) for spells in self._spells[key])
        is_stuck &= key in self._shown and (field == "soc" or field.endswith("_kw"))
        if is_stuck:
            value = self._shown[key]
        elif field == "soc":
            value += numbers.gauss(0, flaws.soc_noise)
        elif field.endswith("_kw"):
            value *= 1 + numbers.gauss(0, flaws.flow_noise)
        self._shown[key] = value
        if is_stuck or is_late:
            self.misled_at[device] = time
        if numbers.random() < flaws.no_data:
            value = numbers.choice(NO_DATA)
        delay_s = (
            LATE_S if is_late else flaws.longest_delivery_s and numbers.randint(1, flaws.longest_delivery_s)
        )
        self._under_way.append((time + delay_s, device, field, time, value))

    def delivered(self, now: int) -> list[Points]:
        """The readings that have reached the store since the last call."""
        arrived: dict[tuple[str, str], dict[int, float]] = defaultdict(dict)
        for due, device, field, time, value in self._under_way:
            if due <= now:
                arrived[device, field][time] = value
        self._under_way = [reading for reading in self._under_way if reading[0] > now]
        return [
            Points(
                "telemetry",
                {"site": self._site, "device": device},
                list(by_time),
                {field: list(by_time.values())},
            )
            for (device, field), by_time in arrived.items()
        ]

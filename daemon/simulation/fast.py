"""A simulated plant that plays each second, for a store that the service regulates."""

from collections import deque
from dataclasses import replace

from daemon.database.base import Database
from daemon.settings import Settings
from daemon.simulation.generated import true_values
from daemon.simulation.live import DELAY_S, LivePlant
from daemon.simulation.plant import with_local_control
from ies_model.core.calendar import MINUTE_S
from ies_model.operation import Step, rule_based_step, run_plant, state_after
from ies_model.state import State

LOAD_STEP_S = 120  # how long the load stays up, and then down


class FastPlant(LivePlant):
    """Its meters show what was `late_s` ago. Every two minutes, `step_kw` of electric load come or go."""

    def __init__(
        self,
        settings: Settings,
        database: Database,
        start: int,
        state: State,
        late_s: int = 0,
        step_kw: float = 0,
    ) -> None:
        super().__init__(settings, database, start, state)
        self._step_kw, self._recent = step_kw, deque[Step](maxlen=late_s + 1)
        self._is_caught_up = False

    def _play_until(self, now: int) -> None:
        if not self._is_caught_up or not 0 <= now + 1 - self._minute <= MINUTE_S:
            self._minute -= self._minute % MINUTE_S
            super()._play_until(now - MINUTE_S + DELAY_S)
            self._is_caught_up = True
        if self._minute <= now:
            setpoints = self._valid_setpoints(now)
            for second in range(self._minute, now + 1):
                self._play_second(second, setpoints)
            self._minute = now + 1

    def _play_second(self, second: int, setpoints: Step) -> None:
        settings, start = self._settings, self._settings.step_start(second)
        truth = true_values(settings, start)
        if "electric_load" in truth and second // LOAD_STEP_S % 2:
            truth["electric_load"] += self._step_kw
        devices = dict(self._plant.state.devices)
        for name, soc in self._levels.items():
            devices[name] = (
                self._plant.window(start, truth).of(name).device_state.model_copy(update={"soc": soc})
            )
        self._plant.state = self._plant.state.model_copy(update={"devices": devices})
        window = replace(self._plant.window(start, truth), elapsed_s=settings.horizon.step_s - 1)
        step = (
            run_plant(settings, with_local_control(setpoints, window), window)
            if setpoints
            else rule_based_step(settings, window)
        )
        self._plant.state = state_after(settings, step, window)
        self._levels = {name: step[name]["soc"] for name in self._levels}
        self._recent.append(step)
        self._unsent += self._readings(
            start, range(second, second + 1), self._recent[0], true_values(settings, start)
        )

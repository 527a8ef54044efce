"""A copy of a window never answers from what the original has worked out."""

from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np

from ies_model.core.window import Window
from ies_model.state import DeviceState, State

NEW_YEARS_EVE_NOON = 1_704_024_000


def used_window():
    state = State(devices={"battery": DeviceState(soc=0.2)})
    window = Window(np.array([NEW_YEARS_EVE_NOON]), 3600, ZoneInfo("UTC"), {}, state, 1000, holidays="DE")
    assert (window.of("battery").device_state.soc, window.is_holiday()[0]) == (0.2, False)
    assert (window.local()[0, 0], window.periods("month").hours_after_window[0]) == (11, 11)
    return window


def test_a_copy_with_another_state_shows_devices_that_state():
    copy = replace(used_window(), state=State(devices={"battery": DeviceState(soc=0.9)}), elapsed_s=1800)
    assert (copy.of("battery").device_state.soc, copy.of("battery").hours[0]) == (0.9, 0.5)


def test_a_copy_with_other_times_has_their_calendar():
    window = used_window()
    view = replace(window, times=window.times + 86_400).of("battery")
    assert (view.is_holiday()[0], view.local()[0, 0]) == (True, 0)
    assert view.periods("month").hours_after_window[0] == 31 * 24 - 13

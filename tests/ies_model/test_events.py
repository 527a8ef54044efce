"""An event is typed, and is still the string that programs and the database know."""

import json
import pickle

from ies_model.events import Code, Event, Priority


def test_an_event_prints_and_is_stored_as_its_code_and_detail():
    event = Event(Code.TRIPPED, "chp reports that it is out of service", "chp")
    assert json.dumps([event]) == '["tripped: chp reports that it is out of service"]'
    assert (event.code.priority, f"{event}") == (Priority.HIGH, str(event))


def test_it_comes_back_whole_from_a_worker():
    event = pickle.loads(pickle.dumps(Event(Code.SHORTFALL, "5 kWh: of heat", "load_heat")))
    assert (event, event.code, event.subject) == ("shortfall: 5 kWh: of heat", Code.SHORTFALL, "load_heat")


def test_no_two_codes_are_one():
    """No two rows of the table are equal, or the enum would make one an alias of the other."""
    assert len(Code) == len(Code.__members__)

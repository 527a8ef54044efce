"""Tries the options that might settle a refusal, so that its message offers only those that work."""

from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

from daemon.files.options import AmbiguityError, ReadOptions
from ies_model.errors import InputError

_MAX_CHOICES = 6  # each costs a reading of the file
_MAX_QUESTIONS = 3  # in one message


class Outcome(NamedTuple):
    """What came of reading a file with an option."""

    message: str  # the next refusal, or else the warnings
    warnings: int | None  # how many remain once all is settled; None if nothing settles it


def advise(
    error: AmbiguityError, options: ReadOptions, read: Callable[[ReadOptions], list[str]], question: int = 1
) -> Outcome:
    """Offer the options with which `read` notes the fewest warnings. Add any question that comes next."""

    def attempt(option: str) -> Outcome:
        try:
            warnings = [note for note in read(options.with_option(option)) if note.startswith("Warning")]
            return Outcome(" ".join(warnings), len(warnings))
        except InputError as further:
            if not isinstance(further, AmbiguityError) or further.choices.keys() & error.choices.keys():
                return Outcome(str(further), None)
            if question + 1 == _MAX_QUESTIONS and further.choices:
                return Outcome(str(further), 0)
            return advise(further, options.with_option(option), read, question + 1)

    outcomes = {option: attempt(option) for option in islice(error.choices, _MAX_CHOICES)}
    fewest = min((each.warnings for each in outcomes.values() if each.warnings is not None), default=None)
    offered = [option for option, each in outcomes.items() if fewest is not None and each.warnings == fewest]
    obstacles = [each.message for option, each in outcomes.items() if option not in offered]
    if not offered:
        return Outcome(f"{error}; {error.remedy or 'but first, ' + obstacles[0]}", None)
    separator = ", or " if any(error.choices.values()) else " or "
    message = f"{error}; give " + separator.join(f"{o} {error.choices[o]}".strip() for o in offered)
    if error.remedy:
        message += f"; or else {error.remedy}"
    elif obstacles:  # the right option may be the one that another fault stops
        message += f"\nRead in another way: {obstacles[0]}"
    sequel = outcomes[offered[0]].message
    return Outcome(f"{message}\nAfter that: {sequel}" if sequel else message, fewest)

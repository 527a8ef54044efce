"""The forms of a live page, as plain data."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple


class FormField(NamedTuple):
    """One input of a form. With `choices`, which map values to texts, it is a list to choose from."""

    name: str
    label: str
    kind: Literal["text", "password", "date", "datetime-local"] = "text"
    value: str = ""
    choices: Mapping[str, str] | None = None
    is_required: bool = True
    autocomplete: str = "off"


class Form(NamedTuple):
    """A block of a page, or part of a notice. One that posts also carries the page's token."""

    target: str
    button: str
    hidden: Mapping[str, str]
    fields: Sequence[FormField] = ()
    title: str = ""
    note: str = ""
    method: Literal["post", "get"] = "post"
    wide: bool = True


REASON = FormField("why", "Reason")

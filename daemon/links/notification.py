"""Sends a message through Apprise, or pings a monitor. No error repeats an address, which is secret."""

import logging
from importlib.util import find_spec
from typing import TYPE_CHECKING, Literal, NamedTuple

import requests

from daemon.settings.notify import NotifySettings
from ies_model.errors import InputError

if TYPE_CHECKING:
    from apprise import Apprise

PING_TIMEOUT_S = 10
NO_MARKUP = str.maketrans("<>[]", "()()")  # for a title, which Apprise does not escape for every service


class NotificationError(Exception):
    """An address has not taken a message or a ping."""


class Notification(NamedTuple):
    """A message to a person, as plain text."""

    title: str
    body: str
    level: Literal["info", "success", "warning", "failure"]  # Apprise's, which picks an icon or a colour


def check_addresses(settings: NotifySettings) -> None:
    """Refuse an address that could never be sent to. Nothing is sent."""
    if settings.urls and find_spec("apprise") is None:
        raise InputError("notify.urls needs the notify extra; install iesd with [notify]")
    for number, url in enumerate(settings.urls, 1):
        if not len(_apprise_for(url.get_secret_value())):
            raise InputError(
                f"notify.urls: Apprise cannot use address {number}; write a webhook like json://host/path, "
                "and mail like mailtos://user:password@host?to=name@example.com"
            )


def _apprise_for(url: str) -> "Apprise":
    from apprise import Apprise

    logger = logging.getLogger("apprise")  # its lines quote parts of addresses, and servers' answers
    logger.propagate, logger.handlers = False, [logging.NullHandler()]
    sender = Apprise()
    sender.add([url])
    return sender


def send(url: str, message: Notification) -> None:
    """Send a message. As it is declared to be text, Apprise escapes its body where markup is read."""
    title = message.title.translate(NO_MARKUP)
    try:
        is_sent = _apprise_for(url).notify(message.body, title, message.level, body_format="text")
    except Exception as error:  # whatever one of its many plug-ins makes of a strange answer
        raise NotificationError(f"it failed with {type(error).__name__}") from None
    if not is_sent:
        raise NotificationError("it cannot be reached, or refuses the message")


def ping(url: str) -> None:
    try:
        with requests.get(url, timeout=PING_TIMEOUT_S, stream=True) as answer:
            if not answer.ok:
                raise NotificationError(f"it answers with status {answer.status_code}")
    except (requests.RequestException, ValueError) as error:
        raise NotificationError(f"it cannot be reached ({type(error).__name__})") from None

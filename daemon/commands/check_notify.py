"""`iesd check --notify`: sends a test to each address of `[notify]`."""

from collections.abc import Callable
from functools import partial

from daemon.links.notification import Notification, NotificationError, ping, send
from daemon.settings import Settings
from ies_model.errors import InputError


def check_notify(settings: Settings) -> int:
    """Return the exit code. An address is shown only by its number and scheme, since it holds secrets."""
    test = Notification(
        f"{settings.name}: a test", "This is a test from iesd. Alarms will come this way.", "info"
    )
    trials: dict[str, Callable[[], None]] = {}
    for number, secret in enumerate(settings.notify.urls, 1):
        url = secret.get_secret_value()
        trials[f"Address {number} ({url.partition(':')[0]})"] = partial(send, url, test)
    if settings.notify.ping_url:
        trials["notify.ping_url"] = partial(ping, settings.notify.ping_url.get_secret_value())
    if not trials:
        raise InputError("there is nowhere to send a test; set notify.urls")
    has_failed = False
    for name, trial in trials.items():
        try:
            trial()
            print(f"{name}: sent.")
        except NotificationError as error:
            print(f"{name}: failed, as {error}.")
            has_failed = True
    return int(has_failed)

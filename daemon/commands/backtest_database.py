"""`iesd backtest` without `--data`: the history comes from the site's database, which is only read."""

from argparse import Namespace
from dataclasses import replace

from daemon.commands.common import settings_of
from daemon.commands.ledger_common import span_of, stored_ledger
from daemon.settings import Settings
from daemon.simulation.known_ahead import for_backtest
from daemon.simulation.recording import Recording, recording_of
from daemon.simulation.stored_history import Metered, metered, stored_history
from ies_model.errors import InputError


def read_database(arguments: Namespace) -> tuple[Settings, Recording, Metered | None]:
    """The settings for the backtest, the history, and what the ledger booked for it, if anything."""
    site = settings_of(arguments)
    span = span_of(arguments, site)
    with stored_ledger(site) as ledger:
        try:
            history = stored_history(ledger, *span)
            settings = for_backtest(
                site, arguments.forecast, list(history.steps.dropna(axis=1, how="all").columns)
            )
            recording = recording_of(settings, history.steps, history.start, history.end)
        except InputError as error:
            raise InputError(f"{ledger.archive.database.description}: {error}") from None
        times = recording.window(settings).times
        real = metered(ledger, int(times[0]), int(times[-1]) + site.horizon.step_s)
    unbooked = [] if real else ["The ledger has booked nothing in this span, so `metered` is left out."]
    return settings, replace(recording, notes=[*history.notes, *recording.notes, *unbooked]), real

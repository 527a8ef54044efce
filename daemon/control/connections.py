"""A site controller's connections: its journal, its links to the plant, and the cycle on its database."""

from collections.abc import Callable
from contextlib import ExitStack, closing

from daemon.control.command_path import CommandPath
from daemon.control.cycle import Cycle
from daemon.control.outcome import Outcome
from daemon.database.journal import Journal
from daemon.database.read_only import ReadOnlyDatabase
from daemon.database.sqlite_file import DiskError
from daemon.links.ports import Ports
from daemon.links.process_image import Polled, ProcessImage
from daemon.links.recorder import Recorder
from daemon.links.site import Links
from daemon.settings import Settings
from daemon.solving.job import Solve
from ies_model.events import Code, Event


class SiteConnections:
    """Opens a site's journal, links and database, and opens them anew when their settings change."""

    def __init__(
        self, settings: Callable[[], Settings], solve: Solve, ports: Ports, *, reaches_plant: bool
    ) -> None:
        """Open the journal. `open` does the rest."""
        self._solve, self._ports, self._reaches_plant = solve, ports, reaches_plant
        self.image, self.recorder = ProcessImage(settings), Recorder(settings, ports)
        self.stands_by = False  # another service is the site's writer
        self._opened = ExitStack()  # what the cycle uses
        self._must_connect = False  # the cycle's journal was replaced, or another service has had a turn
        self._has_polled = False
        self._disk_warnings: list[Event] = []
        self.journal = self._open_journal(settings())

    def _open_journal(self, settings: Settings) -> Journal:
        try:
            return Journal(settings.folder)
        except DiskError as error:  # InfluxDB has the ledger, and the plant needs its setpoints
            if not settings.store.url:
                raise
            text = f"running from memory until a restart: {error}"
            self._disk_warnings = [Event(Code.STATE_UNWRITABLE, text)]
            return Journal(None)

    def open(self, for_links: Settings, for_cycle: Settings) -> None:
        self._open_links(for_links)
        self._connect(for_cycle)

    def _open_links(self, settings: Settings) -> None:
        self.links = Links(settings, self._record, self._ports, reach_plant=self._reaches_plant)
        self.path = CommandPath(self.links, self.image, self.recorder, self._ports)
        self._has_polled = False

    def _record(self, store_every_s: int, time: int, polled: Polled) -> None:
        self.image.record(time, polled)
        if not self.stands_by:
            self.recorder.record(store_every_s, time, polled)

    def _connect(self, settings: Settings) -> None:
        """Open the database anew, and build the cycle on it."""
        self._opened.close()
        database = self._opened.enter_context(closing(self._ports.database(settings)))
        self.cycle = Cycle(settings, database, self.journal, self._solve, self._ports.runtime)
        self.cycle.image, self._must_connect = self.image, False

    def adopt(self, for_links: Settings, for_cycle: Settings, warnings: list[Event]) -> None:
        """Reconnect whatever has new settings. The next cycle is to report the `warnings`.

        An override changes only the cycle's settings, so the links stay open and the heartbeat goes on.
        """
        if self.links.settings is not for_links:
            kept = self.links.hand_over(for_links)
            self.path.close()
            self.recorder.disconnect()
            self._open_links(for_links)
            self.links.take_over(kept)
        if self.cycle.settings is not for_cycle or self._must_connect:
            memory = None if self.stands_by else self.cycle.memory
            self._connect(for_cycle)
            self.cycle.memory = memory
        self.cycle.outlet = self.path
        self.cycle.standing_warnings = [*self._disk_warnings, *self.journal.warnings, *warnings]

    def poll_new_links(self, *, is_database_down: bool, is_first_cycle: bool) -> bool:
        """Poll new links, so that a cycle starts from the plant as it is. Return whether there were any."""
        if self._has_polled:
            return False
        self._has_polled = True
        self.links.poll_all()
        if is_database_down and is_first_cycle:
            self.links.watch_heartbeats()
        if not (self.recorder.is_database_down or is_database_down):
            self.recorder.deliver()
        self.path.watch()
        return bool(self.links.buses)

    def stand_by(self) -> None:
        """Stop commanding the plant and recording its polls."""
        self.stands_by = self._must_connect = True
        self.path.withdraw()

    def start_writing(self, handed_over_at: float | None) -> None:
        """Be the site's writer. If the plant is handed to local control, that means to release it."""
        self.stands_by = False
        self.path.start()
        if handed_over_at is not None and (expired := self.path.release(handed_over_at)):
            with self.journal.transaction():
                self.journal.queue(expired)

    def replace_journal_if_damaged(self, outcome: Outcome | None) -> bool:
        """Return whether it was. Damage shows as an unexpected error, so only such a cycle looks for it."""
        if outcome and not any(warning.code == Code.READ_FAILED for warning in outcome.warnings):
            return False
        is_replaced = self.journal.replace_if_damaged()
        self._must_connect |= is_replaced
        return is_replaced

    def rehearse(self) -> None:
        """Make the next cycles a dry run, which changes neither the database nor the journal."""
        journal = self._opened.enter_context(closing(Journal(None)))
        database = ReadOnlyDatabase(self.cycle.database)
        self.cycle = Cycle(self.cycle.settings, database, journal, self._solve, self._ports.runtime)

    def close_links(self) -> None:
        self.path.close()
        self.recorder.close()

    def close_files(self) -> None:
        """Close the database and the journal."""
        self._opened.close()
        self.journal.close()

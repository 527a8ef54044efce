"""A site's alarm manager. It raises and clears alarms, keeps them, and has them sent."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from functools import partial

import structlog

from daemon.control import history
from daemon.control.alarms import storage
from daemon.control.alarms.alarm import Alarm, AlarmList, Told
from daemon.control.alarms.detection import ConditionKey, Detector, alarming, key_of
from daemon.control.alarms.notifier import Recipient, notification_of
from daemon.control.history import HistoryEntry
from daemon.control.outcome import Outcome
from daemon.database.base import Database, DatabaseError
from daemon.links.notification import NotificationError
from daemon.links.ports import Ports
from daemon.runtime import BackgroundTask
from daemon.settings import Settings
from ies_model.core.calendar import DAY_S, HOUR_S
from ies_model.events import Code, Event

log = structlog.get_logger(__name__)
ALARMS_EVERY_S = 5
READ_EVERY_S = 15  # of the database, for a standby's copy or another host's acknowledgement
REWRITE_EVERY_S = HOUR_S  # so that Grafana's rules find a recent point, also after a restore
MOST_CLEARED = 30  # that wait to be announced, each for at most a day


class AlarmManager:
    """Turns a site's events into alarms.

    No call but `settle` waits for the database or an address. Each of those has its own background task.
    """

    def __init__(self, settings: Callable[[], Settings], ports: Ports) -> None:
        self._settings, self._ports, self._runtime = settings, ports, ports.runtime
        self._lock = ports.runtime.lock()  # for `_list`; it is never held while waiting
        self._list = storage.read_file(settings())
        self._detector = Detector()
        self._is_standby = False
        self._has_inherited = False  # it has looked for another service's alarms
        self._shared_revision = self._list.revision  # which the database has
        self._point_time = 0  # of the database's list
        self._read_at = self._written_at = -math.inf
        self._unfiled: deque[HistoryEntry] = deque(maxlen=history.MOST_UNSENT)  # which the disk has refused
        self._recipients: dict[str, Recipient] = {}
        self._tasks: dict[str, BackgroundTask] = {}
        self._logged: set[ConditionKey] = set()

    def standing(self) -> list[Alarm]:
        """The alarms that stand, worst first. A standby has a copy of the writer's."""
        return self._list.standing()

    def update(self, events: list[Event]) -> None:
        """As the site's writer: raise and clear alarms by what is wrong now, and start what must follow."""
        if self._is_standby:
            self._is_standby = self._has_inherited = False
        if not self._has_inherited:
            self._start("database", self._inherit)
            return
        events = [*events, *self._notification_troubles()]
        with self._lock:
            now = self._runtime.monotonic()
            self._raise_and_clear(
                events, self._detector.conditions(events, self._keys(), self._settings(), now)
            )
        unsent = history.unsent_entries(self._settings())
        self.take_acknowledgements(unsent)
        self._start_notifying()
        if unsent or self._unfiled or self._must_write() or self._must_read():
            self._start("database", self._exchange)

    def stand_by(self) -> None:
        """As a standby: raise and send nothing, but keep a copy of the writer's alarms."""
        self._is_standby = True
        if self._must_read():
            self._start("database", self._exchange)

    def note_cycle(self, outcome: Outcome) -> None:
        """Record a re-plan, and ping the monitor."""
        self._logged |= set(map(key_of, outcome.warnings))  # the cycle has logged them
        if outcome.trigger:
            self._record([HistoryEntry(time=outcome.now, kind="replan", text=outcome.trigger)])
        if url := self._settings().notify.ping_url:
            self._start("ping", partial(self._ping, url.get_secret_value()))

    def take_acknowledgements(self, entries: list[HistoryEntry]) -> None:
        with self._lock:
            if storage.apply_acknowledgements(self._list, entries) and not self._is_standby:
                self._save()

    def settle(self, events: list[Event]) -> None:
        """After a single cycle, with no update to come: raise and clear at once, and wait for the sending."""
        if not self._has_inherited:
            self._inherit()
        present = set(map(key_of, events))
        with self._lock:
            self._raise_and_clear(
                events, {*map(key_of, alarming(events, self._settings())), *self._keys() & present}
            )
        self.take_acknowledgements(history.unsent_entries(self._settings()))
        self._start_notifying()
        while running := [task for task in list(self._tasks.values()) if task.is_alive()]:
            running[0].join()
        if self._must_write():
            self._exchange()

    def _start(self, name: str, work: Callable[[], None]) -> None:
        """Start a background task, unless the last of that name still runs."""
        with self._lock:
            if name not in self._tasks or not self._tasks[name].is_alive():
                self._tasks[name] = self._runtime.start(work)

    # --- Raising and clearing

    def _keys(self) -> set[ConditionKey]:
        return {key_of(alarm.event) for alarm in self.standing()}

    def _raise_and_clear(self, events: list[Event], holding: set[ConditionKey]) -> None:
        """Make the standing alarms those of the `holding` conditions, and log each new event."""
        settings, now = self._settings(), int(self._runtime.now())
        newest = {key_of(event): event for event in reversed(events)}
        for key in newest.keys() - self._logged:
            log.warning(str(newest[key].code), site=settings.name, detail=newest[key].detail)
        self._logged = set(newest)
        standing = {key_of(alarm.event): alarm for alarm in self._list.standing()}
        entries = []
        for key, event in newest.items():
            if key in standing:
                standing[key].detail = Alarm.of(event, now).detail
            elif key in holding:
                alarm = Alarm.of(event, now)
                self._list.alarms = [*self._list.alarms, alarm]
                entries.append(storage.entry_for(alarm, "alarm", settings, now))
        for key, alarm in standing.items():
            if key not in holding:
                alarm.cleared_at = now
                entries.append(storage.entry_for(alarm, "cleared", settings, now))
        for entry in entries:
            change = "alarm raised" if entry.kind == "alarm" else "alarm cleared"
            log.info(
                change, site=settings.name, code=entry.code, device=entry.device, priority=entry.priority
            )
        if entries:
            self._save()
            self._record(entries)

    def _save(self) -> None:
        """Count a change, forget the cleared alarms that nobody is owed, and write the file."""
        settings, now = self._settings(), int(self._runtime.now())
        unannounced = [
            alarm
            for alarm in self._list.alarms
            if alarm.cleared_at is not None
            and now - alarm.cleared_at < DAY_S
            and any(recipient.is_owed(alarm, settings.notify, now) for recipient in self._addresses())
        ]
        self._list.alarms = [*self._list.standing(), *unannounced[-MOST_CLEARED:]]
        self._list.revision += 1
        with suppress(OSError):  # a full disk must silence no alarm, and the cycle reports it
            storage.write_file(settings, self._list)

    def _record(self, entries: list[HistoryEntry]) -> None:
        try:
            history.record(self._settings(), entries)
        except OSError:
            self._unfiled.extend(entries)

    # --- The database

    def _must_read(self) -> bool:
        is_waiting = self._is_standby or bool(storage.unacknowledged(self._list))
        return is_waiting and self._runtime.monotonic() - self._read_at >= READ_EVERY_S

    def _must_write(self) -> bool:
        is_old = self._runtime.monotonic() - self._written_at >= REWRITE_EVERY_S
        return self._list.revision != self._shared_revision or (is_old and self._list.revision > 0)

    def _inherit(self) -> None:
        """Take on the last writer's alarms before raising any, so that none is sent a second time."""
        self._shared_revision = 0  # unless the database says otherwise
        with suppress(DatabaseError), closing(self._ports.database(self._settings())) as database:
            self._read_list(database)
        self._detector.inherit(self._keys(), self._runtime.monotonic())
        self._has_inherited = True

    def _read_list(self, database: Database) -> None:
        self._point_time, shared = storage.read_shared(self._settings(), database)
        self._shared_revision = shared.revision
        with self._lock:
            if self._is_standby or shared.revision > self._list.revision:
                self._list = shared

    def _exchange(self) -> None:
        """Send the history and the list, and fetch what other hosts have changed. A failure is retried."""
        settings = self._settings()
        must_read = self._must_read()
        if must_read:
            self._read_at = self._runtime.monotonic()
        with suppress(DatabaseError), closing(self._ports.database(settings)) as database:
            if self._is_standby:
                self._read_list(database)
            if must_read:
                self.take_acknowledgements(storage.recent_history(settings, database, self._list))
            if not self._is_standby and self._must_write():
                self._write_list(database)
            if unfiled := list(self._unfiled.copy()):
                history.write(settings, database, unfiled)
                for _ in unfiled:
                    self._unfiled.popleft()
            with suppress(OSError):
                history.deliver(settings, database)

    def _write_list(self, database: Database) -> None:
        with self._lock:
            copy: AlarmList = self._list.model_copy(deep=True)
        self._point_time = max(self._point_time, int(self._runtime.now()))  # the newest point must win
        storage.write_shared(self._settings(), database, copy, self._point_time)
        self._shared_revision, self._written_at = copy.revision, self._runtime.monotonic()

    # --- Notifications

    def _addresses(self) -> list[Recipient]:
        urls = dict.fromkeys(url.get_secret_value() for url in self._settings().notify.urls)
        return [self._recipients.setdefault(url, Recipient(url)) for url in urls]

    def _notification_troubles(self) -> Iterator[Event]:
        for number, recipient in enumerate(self._addresses(), 1):
            if recipient.failures > 1:
                detail = f"address {number} of notify.urls takes no messages: {recipient.trouble}"
                yield Event(Code.NOTIFY_FAILED, detail, f"address {number}")

    def _owed(self, recipient: Recipient) -> list[Alarm]:
        """The alarms that an address is due a message about."""
        notify, now = self._settings().notify, int(self._runtime.now())
        return [alarm for alarm in self._list.alarms if recipient.is_owed(alarm, notify, now)]

    def _start_notifying(self) -> None:
        for recipient in self._addresses():
            if not self._owed(recipient):
                recipient.failures = 0
            elif recipient.may_send(self._settings().notify, self._runtime.monotonic()):
                self._start(recipient.digest, partial(self._notify, recipient))

    def _notify(self, recipient: Recipient) -> None:
        settings = self._settings()
        with self._lock:
            owed = [(alarm, alarm.cleared_at is not None) for alarm in self._owed(recipient)]
            if not owed or self._is_standby:
                return
            message = notification_of([alarm for alarm, _ in owed], recipient, settings)
        try:
            self._ports.notify(recipient.url, message)
        except NotificationError as error:
            if not recipient.failures:
                log.warning("a notification was not sent", site=settings.name, reason=str(error))
            recipient.note_failure(str(error), self._runtime.monotonic())
            return
        recipient.note_success(settings.notify, self._runtime.monotonic())
        with self._lock:
            for alarm, of_clearing in owed:
                told = Told(at=int(self._runtime.now()), of_clearing=of_clearing)
                alarm.told = alarm.told | {recipient.digest: told}
            self._save()
        self._start("database", self._exchange)  # at once, in case a standby must take over

    def _ping(self, url: str) -> None:
        try:
            self._ports.ping(url)
        except NotificationError as error:
            log.warning("notify.ping_url was not reached", site=self._settings().name, reason=str(error))

"""The terms of a step: the site file as it was then, with its tariffs, factors and meters."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from functools import cached_property

from pydantic import ValidationError

from daemon.database.base import DatabaseError
from daemon.ledger.booking.pricing import Pricing
from daemon.ledger.records.entry import Entry
from daemon.ledger.records.evidence import Evidence
from daemon.settings import Settings

DIGEST_HEX_DIGITS = 32
SERIES_KEYS = {"forecast", "actual", "min", "max"}  # where a series is, and which of its values count


class Terms:
    """One version of the site file, as JSON text. It is content-addressed: entries name it by its digest."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.digest = hashlib.sha256(text.encode()).hexdigest()[:DIGEST_HEX_DIGITS]

    @classmethod
    def of(cls, settings: Settings) -> "Terms":
        """The terms of these settings: only what bears on the ledger.

        So they hold no credential, and nothing that differs between hosts.
        """
        content = json.loads(settings.site_json)
        del content["solver"]
        content["telemetry"] = {
            name: {field: source.model_dump(mode="json") for field, source in sources.items()}
            for name, sources in settings.telemetry.items()
        }
        content["series"] = {
            name: settings.of_series(name).model_dump(mode="json", include=SERIES_KEYS)
            for name in settings.series
        }
        terms = cls(json.dumps(content, separators=(",", ":")))
        terms.site = settings
        return terms

    @cached_property
    def site(self) -> Settings:
        try:
            return Settings.model_validate_json(self.text)
        except ValidationError:
            raise DatabaseError(f"the ledger's terms {self.digest} cannot be read; upgrade iesd") from None

    @cached_property
    def pricing(self) -> Pricing:
        return Pricing(self.site, self.digest)


class KnownTerms:
    """The present terms and all earlier ones, oldest first."""

    def __init__(self, settings: Settings, texts: Iterable[str] = ()) -> None:
        self.present = Terms.of(settings)
        self._by_digest = {terms.digest: terms for terms in map(Terms, texts)}
        self._by_digest[self.present.digest] = self.present

    def add_earlier(self, texts: Iterable[str]) -> None:
        self._by_digest = {terms.digest: terms for terms in map(Terms, texts)} | self._by_digest

    def __iter__(self) -> Iterator[Terms]:
        return iter(self._by_digest.values())

    def get(self, digest: str | None) -> Terms | None:
        """The terms with this digest, or None if they are not on record."""
        return self._by_digest.get(digest or "")

    def of_new(self, step: Evidence) -> Terms:
        """The terms for a step that is not booked yet: those of its last decision, else the present ones."""
        return self.get(step.issued.terms if step.issued else None) or self.present

    def of(self, entry: Entry) -> Terms:
        """The terms of an entry. If it names none on record, the oldest are the nearest to its time."""
        return self.get(entry.terms) or next(iter(self))

"""InfluxDB, through the /write and /query endpoints that versions 1 and 2 share."""

import re
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from functools import partial
from time import monotonic, sleep
from typing import Any, TypeVar

from influxdb_client.client.influxdb_client import InfluxDBClient
from influxdb_client.rest import ApiException
from urllib3.exceptions import HTTPError, InvalidHeader
from urllib3.util import Retry

from daemon.database.base import (
    DatabaseError,
    ExpiredError,
    MissingDatabaseError,
    Points,
    Query,
    QueryError,
    RejectedError,
    Rows,
)
from daemon.database.influx_version import refuse_unsupported
from daemon.database.influxql import (
    check_done,
    column,
    deletion,
    identifier,
    parse_chunks,
    statement,
    statement_groups,
)
from daemon.database.line_protocol import lines_of
from daemon.logs import hide, redacted
from daemon.settings import StoreSettings

LINES_PER_REQUEST = 5000
FIRST_PAUSE_S = 0.25  # before a retry; it doubles with each one
LONGEST_PAUSE_S = 5  # a server that asks for more is left alone that long, while the cycle goes on
LONGEST_RETRY_AFTER_S = 3600
EXPIRED = re.compile("(beyond|outside) retention policy")
CHUNK_BYTES = 2**16
T = TypeVar("T")


class _HttpError(DatabaseError):
    """A failed HTTP request. Its status is 0 if the server could not be reached."""

    def __init__(self, status: int, message: str, is_from_influxdb: bool = False) -> None:
        super().__init__(message)
        self.status = status
        self.is_from_influxdb = is_from_influxdb  # a refusal in its own words, not a proxy's or a TLS port's


class InfluxDatabase:
    """A `Database` on an InfluxDB server, with retries and a deadline for each request."""

    def __init__(self, settings: StoreSettings, *, create: bool = True) -> None:
        self.description = f"InfluxDB at {settings.url}, database {settings.database}"
        self.is_new = False
        self._settings = settings
        self._may_create = create
        self._resume_at = 0.0  # on the monotonic clock; set by a Retry-After header
        self._has_answered = False
        secret = settings.token or settings.password
        token = secret.get_secret_value() if secret else ""
        hide([token])
        self._client = InfluxDBClient(
            url=str(settings.url),
            token=f"{settings.username}:{token}" if settings.username else token,
            auth_basic=bool(settings.username),  # the client's username argument would sign in as on 2.x
            timeout=int(settings.timeout_s * 1000),
            ssl_ca_cert=settings.ca_file and str(settings.ca_file),
        )

    def write(self, points: Sequence[Points]) -> None:
        """Writes the points. A refusal is raised last, so that it keeps no other point from being stored."""
        refusals: list[RejectedError] = []
        lines: list[str] = []
        for series in points:
            if series.replaces:
                self._write_lines(lines, refusals)
                lines = []
                self._erase_replaced(series, refusals)
            lines += lines_of(series)
        self._write_lines(lines, refusals)
        if refusals:
            mendable = [refusal for refusal in refusals if not isinstance(refusal, ExpiredError)]
            expired = (
                f"{refusals[0]}; some points are older than the database keeps any, and all others are stored"
            )
            raise mendable[0] if mendable else ExpiredError(expired)

    def _erase_replaced(self, series: Points, refusals: list[RejectedError]) -> None:
        """Deletes the points that this series replaces, since a write alone would keep their other fields."""
        try:
            for time in series.times:
                self.erase(series.measurement, series.tags, time, time + 1)
        except RejectedError as error:
            refusals.append(error)

    def _write_lines(self, lines: list[str], refusals: list[RejectedError], batch_size: int = 0) -> None:
        """Posts the lines in batches, and halves a batch that is too large. Adds to `refusals`."""
        batch_size = batch_size or LINES_PER_REQUEST
        for part in (lines[start : start + batch_size] for start in range(0, len(lines), batch_size)):
            try:
                self._with_database_created(partial(self._post, "/write", "\n".join(part), precision="s"))
            except _HttpError as error:
                if error.status == 413 and len(part) > 1:
                    self._write_lines(part, refusals, (len(part) + 1) // 2)
                elif error.status == 413 or (error.status in (400, 422) and error.is_from_influxdb):
                    error_type = ExpiredError if EXPIRED.search(str(error)) else RejectedError
                    refusals.append(error_type(str(error)))
                else:
                    raise

    def erase(self, measurement: str, tags: Mapping[str, str], start: int, end: int) -> None:
        try:
            self._with_database_created(partial(self._execute, deletion(measurement, tags, start, end)))
        except DatabaseError as error:
            if isinstance(error, QueryError) or (isinstance(error, _HttpError) and error.is_from_influxdb):
                raise RejectedError(f"points of {measurement} cannot be deleted: {error}") from None
            raise

    def read(self, queries: Sequence[Query]) -> list[list[Rows]]:
        groups = statement_groups(queries)
        fields = [list(dict.fromkeys(queries[index].field for index in group)) for group in groups]
        statements = [
            statement(queries[group[0]], names) for group, names in zip(groups, fields, strict=True)
        ]
        answers = self._with_database_created(lambda: self._query(statements)) if queries else []
        try:
            found = {
                index: column(answer, names.index(queries[index].field))
                for group, names, answer in zip(groups, fields, answers, strict=True)
                for index in group
            }
        except IndexError:
            raise DatabaseError(
                "the answer lacks a field, so it is not InfluxDB's; check store.url"
            ) from None
        return [found[index] for index in range(len(queries))]

    def _query(self, statements: list[str]) -> list[list[Rows]]:
        # Chunked, because max-row-limit cuts a plain answer, at times without saying so.
        body = self._post("/query", {"q": ";".join(statements)}, epoch="s", chunked="true")
        return parse_chunks(body, len(statements))

    def _execute(self, statement: str) -> None:
        check_done(self._post("/query", {"q": statement}, chunked="true"))

    def _says_database_is_missing(self, error: DatabaseError) -> bool:
        """Whether the error means that iesd's database does not exist.

        InfluxDB 2 words this in three ways: for a read, a deletion and a write.
        """
        name = rf'(\\")?{re.escape(self._settings.database)}(\\"|$)'
        wordings = f"database not found: {name}|default retention policy not set for: {name}|no dbrp mapping"
        return bool(re.search(wordings, str(error)))

    def _with_database_created(self, request: Callable[[], T]) -> T:
        """Makes the request. If the database is missing, creates it and makes the request again."""
        try:
            return request()
        except DatabaseError as error:
            if not self._says_database_is_missing(error):
                raise
            if not self._may_create:
                raise MissingDatabaseError(str(error)) from None
            try:
                self._execute(f"CREATE DATABASE {identifier(self._settings.database)}")
            except DatabaseError:
                raise MissingDatabaseError(
                    f"{error}; create it: this user may not, and on InfluxDB 2 none can. "
                    "InfluxDB Cloud also needs a DBRP mapping"
                ) from None
            self.is_new = True
            self.description += " (created just now; if it should have been there, check store.database)"
        return request()

    def _post(self, path: str, content: str | dict[str, str], **parameters: str) -> bytes:
        """Posts a request, and retries a transient failure with exponential backoff. Honours Retry-After."""
        if (wait_s := self._resume_at - monotonic()) > 0:
            raise DatabaseError(f"{self.description} asked to be left alone for another {wait_s:.0f} s")
        attempt = 0
        while True:
            pause_s = min(FIRST_PAUSE_S * 2**attempt, LONGEST_PAUSE_S)
            try:
                return self._send(path, content, parameters)
            except ApiException as error:
                failure: DatabaseError = self._http_error(error)
                if error.status and error.status < 500 and error.status != 429:
                    raise failure from None
                asked_s = _retry_after_s(error.retry_after)
                self._resume_at = monotonic() + asked_s
                pause_s = max(pause_s, asked_s)
            except (HTTPError, OSError) as error:
                failure = DatabaseError(redacted(f"{self.description} cannot be reached: {error}"))
            if attempt == self._settings.retries or pause_s > LONGEST_PAUSE_S:
                raise failure
            sleep(pause_s)
            attempt += 1

    def _send(self, path: str, content: str | dict[str, str], parameters: dict[str, str]) -> bytes:
        return self._within_timeout(partial(self._exchange, path, content, parameters))

    def check_version(self) -> None:
        """Raises UnsupportedServerError for InfluxDB 3 or later. A server that is unreachable passes."""
        with suppress(HTTPError, OSError):
            self._within_timeout(self._ping)

    def _within_timeout(self, request: Callable[[float], T]) -> T:
        """Calls `request` with its deadline, in a thread that can be left behind.

        A socket's own time-out would not do, since it starts again with each byte.
        """
        timeout_s = self._settings.timeout_s
        answer = Future[T]()
        deadline = monotonic() + timeout_s

        def exchange() -> None:
            try:
                answer.set_result(request(deadline))
            except BaseException as error:
                answer.set_exception(error)

        threading.Thread(target=exchange, daemon=True).start()
        if not wait([answer], timeout_s).done:
            raise TimeoutError(f"the request timed out after {timeout_s:g} s")
        return answer.result()

    def _ping(self, deadline: float) -> None:
        """Asks for the server's version, and raises if it is unsupported."""
        with suppress(ApiException):  # a proxy may block this route, and the next request names other causes
            refuse_unsupported(self._settings.url, ping_body=self._call("GET", "/ping", deadline))

    def _exchange(
        self, path: str, content: str | dict[str, str], parameters: dict[str, str], deadline: float
    ) -> bytes:
        """One attempt at a POST: a form for a query, or plain text for a write."""
        if not self._has_answered:  # nothing may be written before the version is known
            self._ping(deadline)
        payload: dict[str, Any]
        if isinstance(content, dict):
            content_type, payload = "application/x-www-form-urlencoded", {"post_params": content}
        else:
            content_type, payload = "text/plain; charset=utf-8", {"body": content.encode()}
        query = list(({"db": self._settings.database} | parameters).items())
        self._has_answered = False  # a server that comes back from an outage may have been replaced
        body = self._call(
            "POST",
            path,
            deadline,
            query_params=query,
            header_params={"Content-Type": content_type},
            **payload,
        )
        self._has_answered = True
        return body

    def _call(self, method: str, path: str, deadline: float, **request: Any) -> bytes:
        """One HTTP request. Returns the answer's body."""
        if monotonic() > deadline:  # the caller has given up, and may have written something newer since
            raise TimeoutError("the request timed out")
        try:
            response = self._client.api_client.call_api(
                path, method, _return_http_data_only=True, _preload_content=False, **request
            )
        except ApiException as error:
            refuse_unsupported(self._settings.url, headers=error.headers)
            raise
        chunks = []
        for chunk in response.stream(CHUNK_BYTES):
            if monotonic() > deadline:
                response.close()
                raise TimeoutError("the request timed out")
            chunks.append(chunk)
        refuse_unsupported(self._settings.url, headers=response.headers)
        return b"".join(chunks)

    def _http_error(self, error: ApiException) -> _HttpError:
        """The client's exception as an error with advice, and without secrets."""
        body = error.body.decode(errors="replace") if isinstance(error.body, bytes) else error.body
        cause = redacted(" ".join(str(body or error.reason).split()))[:400]
        if not error.status:
            return _HttpError(0, f"{self.description} cannot be reached: {cause}")
        hint = {401: "; check the credentials", 403: "; check the user's rights"}.get(error.status, "")
        is_from_influxdb = error.status < 500 and bool(re.match(r'\{ ?"(error|code)" ?:', cause))
        if error.status == 400 and not is_from_influxdb:
            hint = "; check store.url, and whether it needs https"
        return _HttpError(
            error.status, f"{self.description} answered {error.status}: {cause}{hint}", is_from_influxdb
        )

    def close(self) -> None:
        self._client.close()


def _retry_after_s(header: str | None) -> float:
    """The wait that a Retry-After header asks for; 0 if there is none or it is invalid."""
    try:
        return min(Retry().parse_retry_after(header), LONGEST_RETRY_AFTER_S) if header else 0
    except InvalidHeader:
        return 0

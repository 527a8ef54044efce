"""Logging, with secrets redacted. It goes to standard error: as text on a terminal, else as JSON lines."""

import json
import logging
import sys
from collections.abc import Iterable
from typing import Any

import structlog

SHORTEST_SECRET = 4  # blanking anything shorter would garble the lines, and show the secret by doing so
_secrets: set[str] = set()


def hide(secrets: Iterable[str]) -> None:
    """Register secrets to be blanked in all that is logged or stored, whatever a library or server echoes."""
    for secret in secrets:
        if len(secret) >= SHORTEST_SECRET:
            _secrets.update((secret, json.dumps(secret)[1:-1], repr(secret)[1:-1]))


def redacted(text: str) -> str:
    """The text with each registered secret replaced by `***`."""
    for secret in sorted(_secrets, key=len, reverse=True):
        text = text.replace(secret, "***")
    return text


def configure(level: int = logging.INFO, site: str | None = None) -> None:
    """Set up structlog and the standard library's logging. `site` labels lines that belong to no cycle."""

    def label_and_redact(_: Any, __: str, event: Any) -> Any:
        event = {"site": site, "cycle": None} | event
        return {key: redacted(value) if isinstance(value, str) else value for key, value in event.items()}

    shared: list[Any] = [
        structlog.contextvars.merge_contextvars,
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper("iso"),
        structlog.processors.format_exc_info,  # plain text: rich tracebacks would show local variables
        label_and_redact,
    ]
    formatter = structlog.stdlib.ProcessorFormatter
    renderer: Any = (
        structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)
        if sys.stderr.isatty()
        else structlog.processors.JSONRenderer()
    )
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(
        formatter(processors=[formatter.remove_processors_meta, renderer], foreign_pre_chain=shared)
    )
    logging.basicConfig(handlers=[handler], level=max(level, logging.WARNING), force=True)
    logging.getLogger("daemon").setLevel(level)
    logging.captureWarnings(True)
    structlog.configure(
        processors=[structlog.stdlib.filter_by_level, *shared, formatter.wrap_for_formatter],
        logger_factory=structlog.stdlib.LoggerFactory(),
    )

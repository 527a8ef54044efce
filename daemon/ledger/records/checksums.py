"""The checksum inside each stored record of the ledger.

It shows a change to the parts of a record that cannot be worked out again, such as a revision's reason.
Anyone can compute it, so it is no defence against forgery. A seal's digest is, if it is kept elsewhere.
"""

import hashlib
import json
from typing import Any, Literal

from pydantic import BaseModel

KEY = "checksum"
CHECKSUM_HEX_DIGITS = 16
ChecksumState = Literal["right", "wrong", "absent"]  # records of formats 1 and 2 have none


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:CHECKSUM_HEX_DIGITS]


def with_checksum(record: BaseModel) -> str:
    """The record as it is stored: its JSON, with the checksum as the last key."""
    text = record.model_dump_json()
    return f'{text.removesuffix("}")},"{KEY}":"{_checksum(json.loads(text))}"}}'


def checksum_state(text: str) -> ChecksumState:
    """Whether a stored record matches its checksum. Text that is no JSON object counts as wrong."""
    try:
        content = json.loads(text)
    except (ValueError, TypeError):
        return "wrong"
    if not isinstance(content, dict):
        return "wrong"
    if KEY not in content:
        return "absent"
    stated = content.pop(KEY)
    return "right" if stated == _checksum(content) else "wrong"

"""Reads bytes and decodes them to text, detecting the encoding."""

import codecs
import re
import unicodedata
from pathlib import Path

from ies_model.errors import InputError

MAX_TEXT_MB = 10

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_ADVICE = {  # by Unicode category
    "Zs": "type an ordinary space instead, or none within a number",
    "Cf": "delete it",
    "Pd": "type - instead",
    **dict.fromkeys(["Pi", "Pf", "Ps"], 'type " instead'),
}
# Outside a comment: three accents in a row, as another script gives, or UTF-8 among the other bytes.
_NOT_WESTERN = re.compile(rb"(?m)^[^#\n]*?(?:[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf])")


def read_text(path: Path) -> str:
    """Read a small text file, such as a site file. Line ends become LF, and a byte-order mark is dropped."""
    try:
        data = read_bytes(path, MAX_TEXT_MB)
        text, encoding = decode(data)
        if not encoding.startswith("utf") and (foreign := _NOT_WESTERN.search(data)):
            line = data.count(b"\n", 0, foreign.end()) + 1
            raise InputError(f"line {line} is neither UTF-8 nor Windows-1252; save the file again as UTF-8")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return text


def odd_character(text: str, error: Exception) -> str | None:
    """Advice for a parser's error, if it points at a typographic space, quote or dash. Otherwise None."""
    place = re.search(r"line (\d+),? column (\d+)", str(error))
    if place is None:
        return None
    line = text.split("\n")[int(place[1]) - 1]
    letter = line[int(place[2]) - 1 :][:1]  # empty beyond the end of the line
    if letter.isascii():
        return None
    if advice := _ADVICE.get("Pd" if letter == "−" else unicodedata.category(letter)):
        return f"there is a {unicodedata.name(letter).lower()} (U+{ord(letter):04X}) there, so {advice}"
    return None


def read_bytes(path: Path, limit_mb: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit_mb * 1_000_000 + 1)  # a pipe has no size to ask for beforehand
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror or error}") from None
    if len(data) > limit_mb * 1_000_000:
        raise InputError(f"is larger than the limit of {limit_mb} MB")
    return data


def decode(data: bytes, encoding: str | None = None) -> tuple[str, str]:
    """Decode bytes, detecting the encoding if none is given. Return the text and the encoding's name."""
    encoding = encoding or _detect_encoding(data)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is unknown; try utf-8, cp1252, cp1250 or gbk") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"line {line} is not valid {encoding}; save the file again as UTF-8") from None
    # Joined files have marks in the middle, and old loggers end with padding or Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError("holds binary data, not text")
    return text.replace("\r\n", "\n").replace("\r", "\n"), encoding


def _detect_encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:200]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > 0.6 * len(zeros):
            return encoding
    # No file names its code page, and statistical detectors go wrong on a few accents among digits.
    # The common code pages agree on digits and separators, so a wrong one garbles only names.
    for encoding in ("utf-8", "cp1252"):
        try:
            data.decode(encoding)
        except UnicodeDecodeError:
            continue
        return encoding
    return "latin-1"

"""Applies quality flags: columns that say whether the values beside them are valid."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from daemon.files import words
from daemon.files.layout import FileTable
from daemon.files.numbers import is_text
from daemon.files.rows import listed, quoted
from daemon.files.statuses import OFF
from daemon.files.units import split_header


def without_invalid(table: FileTable, times: set[int], notes: list[str]) -> FileTable:
    """Empty the values that are flagged invalid. Other flags are only noted, since their codes differ."""
    headers, columns = table.headers, list(table.columns)
    others = [i for i in range(len(headers)) if i not in times]
    flags = [i for i in others if _is_flag(headers[i], columns[i])]
    values = [i for i in others if i not in flags and not is_text(columns[i])]
    for flag in flags:
        counts = Counter(columns[flag])
        false_words = ("0", *OFF) if words.VALID.occur_in(headers[flag]) else ()
        invalid = {cell for cell in counts if words.INVALID.are_all_of(cell) or cell.lower() in false_words}
        if invalid:
            for i in _flagged(flag, flags, values, headers):
                columns[i] = [
                    "" if f in invalid else c for c, f in zip(columns[i], columns[flag], strict=True)
                ]
            rows = sum(counts[cell] for cell in invalid)
            which = f"{listed(sorted(invalid))} in {quoted(headers[flag])}"
            notes.append(f"{rows} rows are flagged {which}, and left missing.")
        if len(rest := [cell for cell, _ in counts.most_common() if cell not in invalid]) > 1:
            shown = ", ".join(f"{quoted(cell)} in {counts[cell]} rows" for cell in rest[:5])
            notes.append(f"{quoted(headers[flag])} is {shown}; the values are read whatever it says.")
    return replace(table, columns=columns)


def _is_flag(header: str, cells: Sequence[str]) -> bool:
    if words.VALID.occur_in(header) and set(cells) <= {"0", "1", ""}:
        return True
    if not is_text(cells) and any(cell[:1].isdigit() for cell in cells):
        return False
    # Under another header, Bad is more likely a German town or bathroom.
    distinct = list(dict.fromkeys(cells))[:20]
    labels = [cell for cell in distinct if cell.isalpha() and cell.lower() not in ("bad", "missing")]
    has_flag_word = any(words.INVALID.are_all_of(label) or words.VALID.are_all_of(label) for label in labels)
    return has_flag_word or words.FLAG.occur_in(header)


def _flagged(flag: int, flags: list[int], values: list[int], headers: list[str]) -> list[int]:
    """The columns that a flag is about: those that it names, else those between it and the flag before."""
    name = f" {words.plain_words(headers[flag])} "
    stems = {i: words.plain_words(split_header(headers[i])[0]) for i in values}
    if named := {i: stem for i, stem in stems.items() if f" {stem} " in name}:
        return [i for i, stem in named.items() if len(stem) == max(map(len, named.values()))]
    before = max((other for other in flags if other < flag), default=-1)
    after = min((other for other in flags if other > flag), default=len(headers))
    flags_come_first = bool(values) and flags[0] < values[0]
    beside = [i for i in values if (flag < i < after if flags_come_first else before < i < flag)]
    return beside if beside and len(flags) > 1 else values

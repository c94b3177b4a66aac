"""How a text table was saved: its encoding, delimiter, header row and decimal mark."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import count
from pathlib import Path
from typing import Any

from ..data.frames import role_of
from ..errors import InputError, check_choice, warn

Row = Sequence[str]

MISSING = ("", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "<na>", "-", "--", ".", "?", "\u2013", "\u2014")
SPACERS = "'\u2019 \u00a0\u202f"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[-+\u2212]?([.,]?\d[\d.,'\u2019\s]*(e[-+\u2212]?\d+)?|inf|infinity)", re.IGNORECASE)
_UNIT = re.compile(r"\W*(|[mu\u00b5\u03bcn]?(s|v|volts?)|sec|seconds|hz|a\.?u|units?)\W*", re.IGNORECASE)


def find_encoding(path: Path, given: str | None) -> str:
    """What a byte-order mark says, else the encoding given, else UTF-8, else Windows-1252 with a warning."""
    with path.open("rb") as file:
        start = file.read(4096)
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if start.startswith(mark)), None)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("This is a spreadsheet or an archive, not text. Save it as CSV.")
    if marked is None and given is None and b"\0" in start:
        even, odd = start[::2].count(0), start[1::2].count(0)
        if abs(even - odd) < len(start) / 4:
            raise InputError("It holds NUL bytes, so it is damaged or is not a text table.")
        marked = "utf-16-le" if odd > even else "utf-16-be"
    # Text in a code page is hardly ever valid UTF-8 by chance, so a UTF-8 file with a stray byte stays UTF-8.
    stated = marked or given or ("utf-8" if _is_mostly_utf8(start) else None)
    for encoding in [stated] if stated else ["utf-8", "cp1252"]:
        if (line := _first_undecodable_line(path, encoding)) is None:
            if encoding == "cp1252" and not stated:
                warn(f"{path.name} is not UTF-8, so it is read as Windows-1252. If names look wrong, give encoding=.")
            return encoding
    raise InputError(
        f"Line {line} is not {stated or 'UTF-8 or Windows-1252'} text. If the file is not damaged or truncated there, "
        "give its code page, such as encoding='cp1251'."
    )


def _is_mostly_utf8(start: bytes) -> bool:
    text = start.decode(errors="replace")
    faults = text.count("\ufffd")
    return sum(not character.isascii() for character in text) - faults > faults


def _first_undecodable_line(path: Path, encoding: str) -> int | None:
    try:
        with path.open(encoding=encoding) as file:
            while file.read(2**22):
                pass
    except LookupError:
        raise InputError(f"encoding={encoding!r} is not a text encoding that Python knows.") from None
    except UnicodeError:
        with path.open(encoding=encoding, errors="replace") as file:
            return next((number for number, line in enumerate(file, 1) if "\ufffd" in line), 1)
    return None


def split(lines: Iterable[str], delimiter: str) -> Any:
    """A CSV reader of the lines. A space as the delimiter stands for any run of spaces."""
    return csv.reader(map(str.strip, lines) if delimiter == " " else lines, delimiter=delimiter, skipinitialspace=True)


def find_delimiter(lines: Sequence[str]) -> str:
    """The delimiter that splits most lines alike. Commas and spaces come last, since cells can hold them too."""
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        return declared[1]
    lines = [line for line in lines if line.strip()]
    body = lines[len(lines) // 2 :]
    for delimiter in "\t;|, ":
        widths = [len(row) for row in split(body, delimiter)]
        if 2 * sum(width > 1 for width in widths) > len(widths):
            return delimiter
    return ";" if any(";" in line for line in lines) else "\t" if any("\t" in line for line in lines) else ","


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def find_header(rows: Sequence[Row]) -> tuple[int | None, int]:
    """The position of the header among the first non-empty rows, if there is one, and that of the first data row."""
    body = rows[len(rows) // 2 :]
    votes: Counter[int] = Counter()
    for row in body:
        votes.update(
            {at: 1 if is_number(cell) else -1 for at, cell in enumerate(row) if cell.casefold() not in MISSING}
        )
    numeric = [at for at, vote in votes.items() if vote > 0]

    def is_full(row: Row) -> bool:
        filled = sum(bool(cell) for cell in row)
        return filled >= max(len(votes) - 1, min(len(votes), 2))

    def share_of_numbers(row: Row) -> float:
        cells = [row[at] for at in numeric if at < len(row) and row[at].casefold() not in MISSING]
        return sum(map(is_number, cells)) / len(cells) if cells else 0.0

    def is_header(row: Row) -> bool:
        named = any(role_of(row[at]) for at in numeric if at < len(row)) and not is_number(row[0] or "_")
        return is_full(row) and (share_of_numbers(row) <= 0.5 or named)

    first = next((at for at, row in enumerate(rows) if is_full(row) and not is_header(row)), len(rows))
    if not numeric:
        return 0, 1
    above = [at for at in range(first) if is_header(rows[at])]
    if not above:
        if first < len(rows) and _counts_columns(rows[first]):
            return first, first + 1
        return None, next((at for at, row in enumerate(rows) if share_of_numbers(row) > 0.5), 0)
    # A row that lacks a value or two is data all the same; a row of units under the names is not.
    above = [at for at in above if any(cell.casefold() not in MISSING for cell in _cells(rows[at], numeric))] or above
    above = above[:1] + [at for at in above[1:] if not _holds_units(rows[at])]
    header = max(above, key=lambda at: (any(map(role_of, rows[at])), share_of_numbers(rows[at]) == 0, at))
    below, rest = rows[header + 1 : header + 2], rows[header + 2 :]
    # A dash can stand for no unit, unless the table uses it for missing values.
    has_units = any(map(_holds_units, below)) and not any(set(below[0]) & (set(row) - {""}) for row in rest)
    return header, header + 1 + has_units


def _holds_units(row: Row) -> bool:
    return all(map(_UNIT.fullmatch, row))


def _cells(row: Row, positions: Sequence[int]) -> list[str]:
    return [row[at] for at in positions if at < len(row)]


def _counts_columns(row: Row) -> bool:
    """Whether a row is 0, 1, 2, ...: the names that pandas writes for columns that have none."""
    numbers = [cell for cell in row if cell and not role_of(cell)]
    counting = any(all(cell == str(at) for cell, at in zip(numbers, count(start))) for start in (0, 1))
    return counting and (len(numbers) > 2 or len(numbers) < len(row))


def grouped(decimal: str) -> str:
    """The pattern of a number with separators between its thousands."""
    separators = ("," if decimal == "." else ".") + SPACERS
    return rf"[-+]?[1-9]\d{{0,2}}(?:[{separators}]\d{{3}})+(?:[{decimal}]\d*)?"


def find_decimal(rows: Sequence[Row], delimiter: str, given: str | None) -> str:
    """The decimal mark. Numbers such as 1,234 settle nothing, except beside semicolons."""
    if given is not None:
        check_choice("decimal", given, (".", ","))
        return given
    numbers = [cell.replace("\u2212", "-") for row in rows for cell in row if is_number(cell)]
    for mark, other in (",.", ".,"):
        if any(cell.count(mark) == 1 and not re.fullmatch(grouped(other), cell) for cell in numbers):
            return mark
    doubtful = next((cell for cell in numbers if cell.count(",") == 1), None)
    if doubtful is not None and delimiter != ";":
        raise InputError(f"The comma in {doubtful!r} may mark decimals or thousands. Give decimal=',' or decimal='.'.")
    return "." if doubtful is None else ","

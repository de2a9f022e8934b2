"""One matrix in a text file, as MATLAB, Octave, NumPy, pandas, C++ and spreadsheets write complex numbers."""

import codecs
import csv
import re
import warnings
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from torchhybrid.files.tree import ChannelNotice, ContentError, Node, struct_of, whole

SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
MOST_BYTES = 2**29
_REAL = r"(?:(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?|inf|nan)"
_PAIR = re.compile(rf"\(\s*([+-]?{_REAL})\s*,\s*([+-]?{_REAL})\s*\)", re.IGNORECASE)  # C++'s (real,imaginary)
_SPACED = re.compile(r"(?<=[\d.fFnN]) +([+-]) +(?=[\d.,eE+-]*(?:inf|nan)?[ij])", re.IGNORECASE)  # MATLAB's 1 + 2i
_NUMBER = re.compile(rf"[+-]?{_REAL}|(?:[+-]?{_REAL}[+-]|[+-])?{_REAL}?j")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+")

_INDEX_NAMES = ("", "unnamed: 0", "index", "row", "id")
Table = list[list[str]]


def _decoded(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if b"\0" in raw:
        raise ContentError("It is not text. If it is UTF-16 without a byte-order mark, save it as UTF-8.")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def _lines(path: Path, text: str) -> list[str]:
    text = text.replace("\r\r\n", "\n").replace("\u2212", "-").replace("\xa0", " ").removesuffix("\x1a")
    lines = [line for line in text.splitlines() if not re.match(r"\s*(#|%|sep=.$)", line)]
    filled = "".join("x" if line.strip(" \t,;") else " " for line in lines)
    if len(blocks := filled.split()) > 1 and min(map(len, blocks)) > 1:
        warnings.warn(
            f"{path} has {len(blocks)} blocks between blank lines, which are read as one matrix. If each is a "
            f"sample, pass axes='(batch rx={len(blocks[-1])}) tx'.",
            ChannelNotice,
            stacklevel=2,
        )
    lines = [line for line, mark in zip(lines, filled, strict=True) if mark == "x"]
    return [_SPACED.sub(r"\1", _PAIR.sub(r"\1+\2j", line)) for line in lines]


def _cells(lines: list[str]) -> Table:
    """Semicolons and tabs come before commas, because beside them a comma is a decimal point."""
    body = [re.sub(r'"[^"]*"', "", line).rstrip(" \t;") for line in lines[-2:]]
    delimiter = next((mark for mark in ";\t," if any(mark in line for line in body)), None)
    if delimiter is None:
        return [[cell.strip('";') for cell in line.split()] for line in lines]
    rows = [[cell.strip() for cell in row] for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)]
    while all(row and not row[-1] for row in rows):
        rows = [row[:-1] for row in rows]
    return rows


def _spelt(cell: str) -> str | None:
    """The cell as Python spells a number, if it is one."""
    text = re.sub(r"^\((.*)\)$", r"\1", cell.lower()).strip().replace(",", ".").replace("+-", "-").replace("++", "+")
    text = re.sub(r"\*?(i|im)$", "j", text)
    return text if _NUMBER.fullmatch(text) else None


def _counts(line: list[str]) -> bool:
    return any(line == [str(first + place) for place in range(len(line))] for first in (0, 1))


def _is_title(row: list[str], width: int) -> bool:
    """Whether a row above the table begins with words, and is too short or too long to be one of its own."""
    filled = [cell for cell in row if cell]
    words = bool(row[0]) and _spelt(row[0]) is None and not re.match(r"[\d(+.-]+[ij)]*$|[(+.-]\d", row[0])
    return words and (len(row) != width or len(filled) == 1 < width)


def _is_label(line: list[str], rest: Table, what: str, path: Path) -> bool:
    """Whether a first row or column names the others: it has only words, or counts beside complex numbers."""
    if not rest:
        return False
    if any(_spelt(cell) is None for cell in line) and all(_spelt(cell) is None or cell in "ij" for cell in line):
        return True
    if not _counts(line):
        return False
    if all(cell.endswith(("i", "j", ")")) for cells in rest for cell in cells):
        return True
    if len(line) > 1:
        warnings.warn(
            f"The first {what} of {path} counts {', '.join(line[:3])}, but is read as data. If it is none, delete it.",
            ChannelNotice,
            stacklevel=2,
        )
    return False


def _transposed(table: Table) -> Table:
    return [list(column) for column in zip(*table, strict=True)]


def _without_labels(table: Table, path: Path) -> Table:
    if len(table) > 1 and len(table[0]) > 1:
        corner, top, rest = table[0][0], table[0][1:], [row[1:] for row in table[1:]]
        # A column that has a name and counts its rows is an index, whatever the name.
        counted = _spelt(corner) is None and len(rest) > 1 and _counts([row[0] for row in table[1:]])
        if (counted or corner.lower() in _INDEX_NAMES) and _is_label(top, rest, "row", path):
            return rest
    table = table[_is_label(table[0], table[1:], "row", path) :]
    columns = _transposed(table)
    return _transposed(columns[_is_label(columns[0], columns[1:], "column", path) :])


def _check_commas(cells: list[str]) -> None:
    if not (commas := [cell for cell in cells if "," in cell]):
        return
    if any("." in cell for cell in cells) or all(_THOUSANDS.fullmatch(cell) for cell in commas):
        raise ContentError(
            f"The comma in {commas[0]!r} may be a decimal point or mark thousands. Save it with decimal points only."
        )


def _matrix(path: Path) -> np.ndarray:
    if path.stat().st_size > MOST_BYTES:
        raise ContentError(f"It is past the limit of {MOST_BYTES:,} bytes for text. Save it as .npy or .mat.")
    text = _decoded(path.read_bytes())
    if not (lines := _lines(path, text)):
        raise ContentError("It is empty.")
    table = _cells(lines)
    while len(table) > 1 and _is_title(table[0], len(table[-1])):
        table = table[1:]
    for place, row in enumerate(table, 1):
        if len(row) != len(table[0]):
            raise ContentError(f"Row {place} has {len(row)} entries but row 1 has {len(table[0])}. Is it cut short?")
    table = _without_labels(table, path)
    cells = [cell for row in table for cell in row]
    spelt = [number for cell in cells if (number := _spelt(cell)) is not None]
    if len(spelt) < len(cells):
        place = next(place for place, cell in enumerate(cells) if _spelt(cell) is None)
        row_, column = divmod(place, len(table[0]))
        raise ContentError(f"{cells[place][:40]!r} in row {row_ + 1}, column {column + 1} of its data is not a number.")
    _check_commas(cells)
    imaginary = [number.endswith("j") for number in spelt]
    if len(spelt) > 2 and all(imaginary[:-1]) and not imaginary[-1] and not text[-1].isspace():
        warnings.warn(f"Only the last entry of {path} is real. Is the file cut short?", ChannelNotice, stacklevel=2)
    values = np.array([complex(number) for number in spelt]).reshape(len(table), -1)
    return values if any(imaginary) else values.real


def _node(values: np.ndarray) -> Node:
    return whole(values.shape, values.dtype, lambda: values)


def open_text(path: Path, _: ExitStack) -> Node:
    return struct_of({path.stem: partial(_node, _matrix(path))})

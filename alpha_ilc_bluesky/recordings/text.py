"""Read columns of numbers from text, as loggers and spreadsheets save it."""

import codecs
import csv
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ..values import Array
from .headers import MAX_ROWS, check_rows, is_unit, split_heading

_HEAD = 1 << 18  # characters in which the header must end
_CHUNK = 200_000  # rows
_SEPARATORS = ("\t", ";", "|", ",", " ")

_NUMBER = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?|[-+]?(nan|inf)", re.IGNORECASE)
_DATE = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\S+")
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")  # the mark may be a decimal one, or part thousands
# Between spaces, a name keeps its number and its unit: Clamp 1 (V).
_NAME = re.compile(r'"[^"]*"|\S+(?: \d[ab]?\b)?(?: ?[(\[][^)\]]*[)\]])?')


class TextFile:
    """A file of separated values. ``names`` are its columns' headings, empty where it has none."""

    def __init__(self, path: Path) -> None:
        self._path, self._encoding = path, _encoding(path)
        with path.open(encoding=self._encoding, errors="replace") as file:
            head = file.read(_HEAD)
        lines = head.split("\n")[: -1 if len(head) == _HEAD else None]
        self._separator = max(_SEPARATORS, key=lambda separator: _share_of_numbers(lines, separator))
        rows = {n: cells for n, line in enumerate(lines) if any(cells := _cells(line, self._separator))}
        self._first = _first_data_line(rows)
        data = {n: cells for n, cells in rows.items() if n >= self._first and _is_data(cells)}
        self._width = max(map(len, data.values()))
        self._decimal = _decimal_mark(data)
        self.names = self._header([lines[n] for n in rows if n < self._first], data)
        if len(head) == _HEAD:  # refuse at once what is far too long
            size = len(head.encode(self._encoding, "replace"))
            if (estimate := len(data) * path.stat().st_size // size) > 2 * MAX_ROWS:
                check_rows(estimate)

    def read(self, columns: Sequence[int]) -> list[Array]:
        """Return these columns, with NaN for an empty cell. Rows that have no number at all are left out."""
        parts: list[list[Array]] = [[] for _ in columns]
        self._origin: pd.Timestamp | None = None
        with self._path.open(encoding=self._encoding, errors="replace") as file:
            for _ in range(self._first):
                file.readline()
            chunks = pd.read_csv(
                file,
                sep=r"\s+" if self._separator == " " else self._separator,
                decimal=self._decimal,
                names=range(self._width),
                skipinitialspace=True,
                skip_blank_lines=False,  # so that a row's index tells its line
                chunksize=_CHUNK,
                low_memory=False,
            )
            try:
                for chunk in chunks:
                    check_rows(chunk.index[-1] + 1)
                    for part, values in zip(parts, self._numbers(chunk[list(columns)]), strict=True):
                        part.append(values)
            except pd.errors.ParserError as error:
                problem = re.sub(r"(?<=line )\d+", lambda n: str(int(n[0]) + self._first), str(error))
                raise ValueError(f"its rows are uneven: {problem.rpartition(': ')[2].strip()}") from None
        return [np.concatenate(parts.pop(0)) for _ in columns]

    def _numbers(self, cells: pd.DataFrame) -> list[Array]:
        numbers = cells.apply(self._converted)
        used = numbers.notna().any(axis=1)  # the rest are blank, comments, or a header again
        if len(unread := np.argwhere((numbers.isna() & cells.notna())[used].to_numpy())):
            for row, column in unread:
                if text := str(cells[used].iat[row, column]).strip():
                    mark = "comma" if self._decimal == "," else "point"
                    raise ValueError(
                        f"line {self._first + cells.index[used][row] + 1} has {text[:40]!r} in column "
                        f"{cells.columns[column] + 1}, which is not a number with a decimal {mark}; mend or "
                        "empty that cell"
                    )
        return [numbers.loc[used, column].to_numpy(float) for column in numbers]

    def _converted(self, cells: pd.Series) -> pd.Series:
        if pd.api.types.is_numeric_dtype(cells):
            return cells
        text = cells.astype(str).str.strip().str.replace("−", "-")
        if text.head(100).str.fullmatch(_DATE.pattern).any():
            times = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce")
            self._origin = self._origin or times.min()
            return (times - self._origin).dt.total_seconds()
        if self._decimal == ",":
            text = text.str.replace(".", "?").str.replace(",", ".")
        return pd.to_numeric(text, errors="coerce")

    def _header(self, above: list[str], data: dict[int, list[str]]) -> list[str]:
        """Return the nearest row above the data that is as wide as they are, joined to a row of units."""
        width = Counter(len(_trimmed(cells)) for cells in data.values()).most_common(1)[0][0]
        rows = [_trimmed(self._headings(line.lstrip("#%/ "))) for line in above]
        rows = [row for row in rows if re.search(r"[^\W\d_]|°", "".join(row)) and _count_numbers(row) < 2]
        units = [cell.strip("()[]-") for cell in rows[-1]] if len(rows) > 1 else []
        units = units if 2 * sum(map(is_unit, units)) > sum(map(bool, units)) else []
        rows = rows[:-1] if units else rows
        names = next((row for row in reversed(rows) if len(row) >= width), [])
        if not names and rows and len(rows[-1]) > 1:
            hint = "; commas cannot both part the columns and mark decimals" * (self._separator == ",")
            raise ValueError(f"its header has {len(rows[-1])} columns, but its rows have {width}{hint}")
        for number, cells in data.items():
            if len(_trimmed(cells)) > max(len(names), width):
                raise ValueError(f"its rows are uneven: line {number + 1} has more than {width} columns")
        self._width = max(self._width, len(names))
        for column, unit in enumerate(units[: len(names)]):
            names[column] += f" ({unit})" if unit and not split_heading(names[column])[1] else ""
        return names or [""] * width

    def _headings(self, line: str) -> list[str]:
        if self._separator == " ":
            return [name.strip('"') for name in _NAME.findall(line)]
        return _cells(line, self._separator)


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(_HEAD)
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in head[:2]:
        return "utf-16-le" if head[0] else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def _cells(line: str, separator: str) -> list[str]:
    line = line[: csv.field_size_limit()].replace("\0", "")
    if separator == " ":
        return [cell.strip('"') for cell in line.split()]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((n + 1 for n, cell in enumerate(cells) if cell), default=0)]


def _count_numbers(cells: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell) or _DATE.fullmatch(cell)) for cell in cells)


def _is_data(cells: list[str]) -> bool:
    return _count_numbers(cells) >= 2 and not cells[0].startswith(("#", "%"))


def _share_of_numbers(lines: list[str], separator: str) -> float:
    rows = [_cells(line, separator) for line in lines[-200:]]
    return sum(_count_numbers(cells) / len(_trimmed(cells)) for cells in rows if _is_data(cells))


def _first_data_line(rows: dict[int, list[str]]) -> int:
    """Find where rows of numbers begin to follow one another. A title may have a number or two as well."""
    numbers, counts = list(rows), [_count_numbers(cells) * _is_data(cells) for cells in rows.values()]
    usual = Counter(filter(None, counts)).most_common(1)
    for index, number in enumerate(numbers if usual else []):
        following = counts[index : index + 8]
        if sum(map(bool, following[:3])) == 3 and 2 * following.count(usual[0][0]) > len(following):
            return number
    raise ValueError("it has no rows of numbers; give CSV or other separated text, NPZ or HDF5")


def _decimal_mark(data: dict[int, list[str]]) -> str:
    """Return the mark that the numbers use. Refuse them if they may have marks between thousands."""
    seen: dict[str, str] = {}
    certain = False
    for number, cells in data.items():
        for cell in filter(_NUMBER.fullmatch, cells):
            marks = re.findall("[.,]", cell)
            if len(marks) > 1 and (len(set(marks)) > 1 or re.fullmatch(r"\D?\d+([.,]\d{3})+", cell)):
                raise ValueError(
                    f"line {number + 1} has {cell!r}; save the numbers with no mark between thousands"
                )
            if len(marks) == 1:
                seen.setdefault(marks[0], f"line {number + 1} has {cell!r}")
                certain = certain or not _GROUPED.fullmatch(cell)
    if len(seen) > 1:
        raise ValueError(
            f"{seen['.']} and {seen[',']}; save the numbers with one decimal mark, and none between thousands"
        )
    if "," in seen and not certain:
        raise ValueError(f"{seen[',']}, whose comma may mark decimals or thousands; save it with points")
    return "," if "," in seen else "."

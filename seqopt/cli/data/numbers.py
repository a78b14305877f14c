"""Numbers with either decimal mark. Where 1,234 could be either, only the delimiter may tell."""

import math
import re
from collections.abc import Callable, Iterable

from seqopt.base.checks import shown
from seqopt.cli.data.text import readings

_SPACES = str.maketrans("\u2212\u2013\xa0\u202f\u2009'\u2019", "--     ")
_SPACES |= {wide: wide - 0xFEE0 for wide in range(0xFF0B, 0xFF1A)}  # full-width signs and digits
_SHAPES = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}(([{group}]\d{{3}})+|( \d{{3}})+))([{mark}]\d*)?|[{mark}]\d+)"
        r"([eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
# The raised point, as in 1·5, is a decimal mark whichever the file uses otherwise.
POINT = "·"
_TRUTH = {"true": 1.0, "false": 0.0}
_MISSING = {"na", "n/a", "nan", "null", "none", "nil", "missing", "inf", "infinity", "?", ".", ""}


class Ambiguous(ValueError):
    pass


def read_as(cell: str, mark: str) -> float | None:
    text = readings(cell)[0].translate(_SPACES).strip().replace(POINT, mark)
    if not _SHAPES[mark].fullmatch(text):
        return _TRUTH.get(text.lower())
    return float(re.sub(rf"[^0-9eE+{mark}-]", "", text).replace(",", "."))


def is_number(cell: str) -> bool:
    return any(read_as(cell, mark) is not None for mark in ".,")


def is_missing(cell: str) -> bool:
    return cell.strip().lstrip("+-<>").lower() in _MISSING


def is_error(cell: str) -> bool:
    """Whether a cell is a spreadsheet's error, such as #DIV/0!."""
    return re.fullmatch(r"#(n/a|\w+[!?]|div/0!)", cell.strip().lower()) is not None


def is_date(cell: str) -> bool:
    """Whether a cell may be a date or a time of day."""
    return re.search(r"\d[-/:.]\d", cell) is not None and not is_number(cell)


def is_datum(cell: str) -> bool:
    """Whether a cell is a value, a damaged one or a missing one, rather than a name."""
    if is_missing(cell) or is_error(cell) or is_number(cell):
        return True
    text = cell.strip().lstrip("+-<>")
    return bool(re.match(r"\.?\d", text)) and not re.search(r"[^\W\d]{3}", text)


class Numbers:
    """Reads one file's numbers, and holds it to the decimal mark that it first showed."""

    def __init__(
        self,
        mark: str | None,
        delimiter: str | None,
        sample: Iterable[str],
        note: Callable[[str], None],
    ) -> None:
        self.note = note
        # What 1.234 or 1,234 means while nothing else has shown the mark.
        self.usual: str | None = "," if delimiter == ";" else "."
        cells = [cell.strip() for cell in sample]
        marks = [found[0] for cell in cells if len(found := _fitting(cell)) == 1]
        self.mark = mark or (marks[0] if marks else None)
        if delimiter != "," and any(re.fullmatch(r"[+-]?\d{3}", cell) for cell in cells):
            self.usual = None  # 963 beside 1.120 smells of thousands

    def __call__(self, cell: str) -> float:
        """Raises ValueError for what is not a finite number."""
        if self.mark == "." and cell.isascii() and "_" not in cell:
            try:
                number: float | None = float(cell)
            except ValueError:
                number = read_as(cell, ".")
        elif cell.isascii() and cell.isdigit():
            number = float(cell)
        else:
            number = read_as(cell, self.mark or self._infer(cell))
        if number is None or not math.isfinite(number):
            raise ValueError
        return number

    def _infer(self, cell: str) -> str:
        fitting = _fitting(cell)
        if len(fitting) == 1:
            self.mark = fitting[0]
        elif fitting and ("." in cell or "," in cell):
            if self.usual is None or self.usual not in cell:
                raise Ambiguous
            self.mark = self.usual
            if self.mark == ",":
                self.note(
                    f"{shown(cell.strip())} is read with a decimal comma, as is usual between "
                    'semicolons. If the comma marks thousands, pass --decimal ".".'
                )
        return self.mark or "."


def _fitting(cell: str) -> list[str]:
    return [mark for mark in ".," if read_as(cell, mark) is not None]

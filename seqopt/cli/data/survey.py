"""What a sheet's XML says and openpyxl's read-only mode leaves out."""

from collections import defaultdict
from typing import IO
from xml.parsers import expat

from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

from seqopt.cli.data.head import LOOK_AHEAD

_MAX_ROWS, _MAX_COLUMNS = 1_048_576, 16_384  # Excel's own limits
_BLOCK = 65_536


class Survey:
    """One pass over a sheet. Rows and columns count from 1. Raises ValueError for a damaged one."""

    def __init__(self, xml: IO[bytes], whole: bool = True) -> None:
        """If it need not be `whole`, it ends soon after the first filled cell."""
        self.width = 0  # of the first rows; the size that a sheet states is often wrong
        self.first_hidden: int | None = None
        self.merged: list[tuple[int, int, int, int]] = []  # top, bottom, left, right
        # The columns, by row, of formulas that have no result, and of those whose result is 0.
        self.uncalculated: dict[int, list[int]] = defaultdict(list)
        self.zeros: dict[int, list[int]] = defaultdict(list)
        self.calculated = False  # some formula has another result
        self._row = self._column = self._cells = 0
        self._cell: dict[str, str] = {}
        self._tag, self._formula, self._value = "", False, ""
        parser = expat.ParserCreate(namespace_separator=" ")
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = self._text, _refuse_entities
        while (whole or not self.width) and (block := xml.read(_BLOCK)):
            parser.Parse(block)

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self._tag = tag = name.rpartition(" ")[2]
        if tag == "c":
            self._start_cell(attributes)
        elif tag == "f":
            self._formula = True
        elif tag == "row" and "spreadsheetDrawing" not in name:
            self._start_row(attributes)
        elif tag == "mergeCell":
            left, top, right, bottom = range_boundaries(attributes["ref"])
            self.merged.append((top or 1, bottom or _MAX_ROWS, left or 1, right or _MAX_COLUMNS))

    def _start_row(self, attributes: dict[str, str]) -> None:
        row = int(float(attributes.get("r", self._row + 1)))
        if not self._row < row <= _MAX_ROWS:  # openpyxl would drop it, or count up to it
            raise ValueError(f"row {row} follows row {self._row}")
        self._row, self._column, self._cells = row, 0, 0
        if attributes.get("hidden") in ("1", "true"):
            self.first_hidden = self.first_hidden or row

    def _start_cell(self, attributes: dict[str, str]) -> None:
        self._cell, self._formula, self._value = attributes, False, ""
        self._column = (
            coordinate_to_tuple(attributes["r"])[1] if "r" in attributes else self._column + 1
        )
        self._cells += 1
        if max(self._cells, self._column) > _MAX_COLUMNS:
            raise ValueError(f"row {self._row} has too many cells")

    def _text(self, text: str) -> None:
        if self._tag in ("v", "t"):
            self._value = (self._value + text)[:2]  # enough to tell 0

    def _end(self, name: str) -> None:
        self._tag = ""
        if not name.endswith(" c") or not (self._value or self._formula):
            return
        if self._row <= LOOK_AHEAD or not self.width:
            self.width = max(self.width, self._column)
        if not self._formula:
            return
        if self._value == "0":
            self.zeros[self._row].append(self._column)
        elif self._value or self._cell.get("t") == "str":  # a text may be empty
            self.calculated = True
        else:
            self.uncalculated[self._row].append(self._column)


def _refuse_entities(*_: object) -> None:
    """They could unpack far past the limit on a workbook's size."""
    raise ValueError("a sheet declares a document type")

"""What to read from a data file."""

from collections.abc import Sequence
from dataclasses import dataclass

from seqopt.cli.data.labels import Labels, is_word
from seqopt.cli.data.numbers import is_error, is_number
from seqopt.cli.data.text import same_name


@dataclass(frozen=True)
class Request:
    # For each value in one observation, its labels, or None for a number.
    kinds: Sequence[Labels | None] = (None,)
    # The columns' names, or their numbers from 1. Empty to take those that fit `kinds`.
    names: Sequence[str] = ()
    # How to name the columns, in words that follow "Choose".
    choice: str = "one with --column"
    # Whether a number can only be 0 or 1, so that the file may have words for it.
    binary: bool = False
    totals: bool = False
    decimal: str | None = None
    sheet: str | None = None
    units: bool = False  # the row under the header holds units, whatever it looks like

    @property
    def count(self) -> int:
        return len(self.kinds)

    @property
    def labels(self) -> list[Labels]:
        return [kind for kind in self.kinds if kind is not None]

    @property
    def by_name(self) -> bool:
        return not all(name.isascii() and name.isdigit() for name in self.names)

    def suits(self, cells: Sequence[str]) -> bool:
        """Whether a row has the columns' names or, if they are not named, any value."""
        if self.by_name:
            return all(any(same_name(cell, name) for cell in cells) for name in self.names)
        tests = is_number, is_error, self.is_label, self.needs_one
        return any(test(cell) for cell in cells for test in tests)

    def is_label(self, cell: str) -> bool:
        return any(cell in labels for labels in self.labels)

    def needs_one(self, cell: str) -> bool:
        """Whether a cell is a word such as pass, and --one has yet to say if that is 1."""
        return self.binary and is_word(cell) and not self.is_label(cell)

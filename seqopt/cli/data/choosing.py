"""Which columns hold the observations, and whether a line is their header. Doubt is an error."""

import re
import shlex
from collections.abc import Callable

from seqopt.base.errors import InputError
from seqopt.cli.data.head import listed
from seqopt.cli.data.labels import Labels, ask_for_one
from seqopt.cli.data.numbers import is_date, is_datum, is_number, read_as
from seqopt.cli.data.request import Request

Rows = list[list[str]]


def choose_columns(
    rows: Rows,
    names: list[str],
    line: int,
    delimiter: str | None,
    request: Request,
    note: Callable[[str], None],
) -> list[int]:
    """The columns to read when none is named, if that leaves no choice. `rows` start at `line`."""
    cells, count = rows[0], request.count
    if len(cells) == count:
        return list(range(count))
    if len(cells) < count:
        raise InputError(
            f"An observation of this test has {count} values, but line {line} has {len(cells)}. "
            "Give each value a column of its own."
        )
    columns = [
        column
        for column, (cell, name) in enumerate(zip(cells, names or cells, strict=True))
        if any(request.is_label(row[column]) for row in rows)
        or (
            None in request.kinds and is_datum(cell) and (cell + name).strip() and not is_date(cell)
        )
    ]
    if word := next(filter(request.needs_one, cells), None):
        told = f"Line {line} has {listed([word])} in column {cells.index(word) + 1}."
        values = {read_as(row[column], ".") for row in rows for column in columns}
        if len(columns) != count or (count == 1 and not values <= {0, 1}):
            raise InputError(f"{told} Choose {request.choice}. {ask_for_one(word)}")
        note(f"{told} The numbers are read instead; --column and --one would read the words.")
    if len(columns) == count:
        return columns
    found = listed(names) if names else f"numbered 1 to {len(cells)}"
    if request.labels and not columns:
        found += f". Line {line} is {listed(cells)}, with none of the labels {request.labels[0]}"
    remedy = request.choice
    if delimiter == "," and not names and None in request.kinds:
        remedy += ', or pass --decimal "," if the comma is a decimal mark'
    raise InputError(f"The columns are {found}. Choose {remedy}.")


def resembles_data(
    names: list[str], cells: list[str], columns: list[int], request: Request
) -> bool:
    """Whether the line above the row of `cells` is a row of data too, be it a damaged one."""
    for column in columns:
        if request.is_label(names[column]) or (names[column].strip() and is_datum(names[column])):
            return True
    # An unknown label looks like a name, so only the cells beside it tell: 1 above 2, A7 above A8.
    return bool(request.labels) and any(
        name.strip() and (is_number(name) or _pattern(name) == _pattern(cell))
        for name, cell in zip(names, cells, strict=True)
    )


def check_order(cells: list[str], names: list[str], columns: list[int], request: Request) -> None:
    """Refuse `columns` whose first values fit the model only in another order."""

    def fits(column: int, labels: Labels | None) -> bool:
        return cells[column] in labels if labels else is_number(cells[column])

    if all(map(fits, columns, request.kinds)):
        return
    left, order = list(columns), []
    for labels in request.kinds:
        if (found := next((column for column in left if fits(column, labels)), None)) is None:
            return
        left.remove(found)
        order.append(found)
    named = names and all(names[column].strip() for column in order)
    given = shlex.quote(",".join(names[i].strip() if named else str(i + 1) for i in order))
    raise InputError(f"The columns are not in the model's order. Pass --column {given}.")


def _pattern(cell: str) -> str:
    return re.sub(r"\d+", "0", cell.strip())

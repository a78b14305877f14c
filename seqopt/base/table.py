"""Rows of results that print well and convert to other forms."""

import csv
import html
import io
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from seqopt.base.errors import InputError, SeqoptError
from seqopt.base.files import PathLike, atomic

# A spreadsheet runs a cell that starts with one of these; the apostrophe is the escape itself.
_FORMULA = ("=", "+", "-", "@", "\t", "\r", "'")


class Table:
    """Rows of results that print well and convert to other forms.

    `table[0]` is the first row, and `table["name"]` is the column of that name.

    Parameters
    ----------
    rows : iterable of mappings
        Each maps column names to values. A missing, infinite or NaN value becomes None.

    Attributes
    ----------
    rows : list of dict
        The rows, each with every column.
    columns : list of str
        The columns' names, in order.

    Examples
    --------
    >>> import seqopt
    >>> table = seqopt.Table([{"n": 10, "alpha": 0.01}, {"n": 20, "alpha": 0.04}])
    >>> table[0], table["alpha"]
    ({'n': 10, 'alpha': 0.01}, [0.01, 0.04])
    >>> table.to_csv().splitlines()
    ['n,alpha', '10,0.01', '20,0.04']
    """

    def __init__(self, rows: Iterable[Mapping[str, Any]]) -> None:
        given = list(rows)
        self.columns = list(dict.fromkeys(key for row in given for key in row))
        self.rows = [{key: _plain(row.get(key)) for key in self.columns} for row in given]

    def __len__(self) -> int:
        return len(self.rows)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self.rows)

    def __getitem__(self, key: int | str) -> Any:
        if not isinstance(key, str):
            return self.rows[key]
        if key not in self.columns:
            raise InputError(f"No column {key!r}. The columns are {', '.join(self.columns)}.")
        return [row[key] for row in self.rows]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self.rows == other.rows

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in cells)

    def _repr_html_(self) -> str:
        def line(tag: str, cells: list[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

        head, *body = self._cells()
        return "<table>" + line("th", head) + "".join(line("td", row) for row in body) + "</table>"

    def to_markdown(self) -> str:
        """Return the table as Markdown text, with its numbers as they are printed."""
        head, *body = self._cells()
        lines = [head, ["---"] * len(head), *body]
        escaped = ([html.escape(c, quote=False).replace("|", "\\|") for c in row] for row in lines)
        return "".join("| " + " | ".join(row) + " |\n" for row in escaped)

    def to_csv(self, path: PathLike | None = None) -> str:
        """Return the table as CSV. Text that a spreadsheet would run gets a leading apostrophe.

        Parameters
        ----------
        path : str or Path, optional
            A file to write it to as well.
        """
        buffer = io.StringIO()
        writer = csv.writer(buffer, lineterminator="\n")
        writer.writerow(map(_inert, self.columns))
        writer.writerows(map(_inert, row.values()) for row in self.rows)
        return _deliver(buffer.getvalue(), path)

    def to_json(self, path: PathLike | None = None) -> str:
        """Return the table as JSON text, which holds a list of its rows.

        Parameters
        ----------
        path : str or Path, optional
            A file to write it to as well.
        """
        return _deliver(json.dumps(self.rows, indent=2, allow_nan=False) + "\n", path)

    def to_dataframe(self) -> Any:
        """Return the table as a pandas DataFrame. This needs pandas to be installed."""
        try:
            import pandas
        except ImportError:
            raise SeqoptError("A DataFrame needs pandas: pip install pandas") from None
        return pandas.DataFrame(self.rows, columns=self.columns)

    def _cells(self) -> list[list[str]]:
        return [self.columns, *([self.cell(*item) for item in row.items()] for row in self.rows)]

    def cell(self, column: str, value: Any) -> str:
        """Internal: a value as it is printed."""
        if isinstance(value, float):
            return f"{value:.6g}"
        return "" if value is None else " ".join(str(value).split())


def listing(figures: Mapping[str, Any]) -> Table:
    """Named figures as a table of two columns."""
    return Table({"figure": name, "value": value} for name, value in figures.items())


def rows_of(columns: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """The rows of named arrays."""
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    return (dict(zip(columns, row, strict=True)) for row in rows)


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _inert(value: Any) -> Any:
    return "'" + value if isinstance(value, str) and value.startswith(_FORMULA) else value


def _deliver(text: str, path: PathLike | None) -> str:
    if path is not None:
        with atomic(path) as file:
            file.write(text)
    return text

"""Cells that hold a label: one of a Categorical's, or a word for 1 or 0."""

import unicodedata
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from functools import lru_cache

from seqopt.base.checks import shown
from seqopt.base.errors import InputError
from seqopt.cli.data.numbers import read_as
from seqopt.cli.data.text import as_typed, readings

# Which of a pair is 1 is never assumed: a column of passes may as well count the defects.
_PAIRS = (
    "pass/fail passed/failed p/f yes/no y/n true/false t/f 1/0 success/failure ok/nok good/bad "
    "on/off positive/negative pos/neg accept/reject accepted/rejected heads/tails hit/miss "
    "win/loss ja/nein oui/non sí/no wahr/falsch vrai/faux verdadero/falso"
)
_OPPOSITES = [pair.split("/")[::step] for pair in _PAIRS.split() for step in (1, -1)]
# Less those that are read as numbers, and letters that more often stand for something else.
_WORDS = {word for word, _ in _OPPOSITES} - {"true", "false", "1", "0", "p", "t", "f"}
# What people enter where a trial had no result.
_NO_RESULT = "aborted|blocked|error|invalid|maybe|other|pending|retest|skip|skipped|tbd|unknown"
_LIKENESS = 0.75  # one wrong letter in four
_LISTED = 12


class Labels:
    """Reads a cell as the value of its label. Case counts only where labels differ in no more."""

    def __init__(self, values: Mapping[str, str | float]) -> None:
        self._values = dict(values)
        self._by_key: dict[str | float, set[str | float]] = {}
        for label, value in values.items():
            self._by_key.setdefault(_key(label), set()).add(value)
        self._find = lru_cache(1024)(self._search)

    def __call__(self, cell: str) -> str | float:
        """Raises ValueError for an unknown label."""
        if (value := self._find(cell)) is None:
            raise ValueError
        return value

    def __contains__(self, cell: str) -> bool:
        return self._find(cell) is not None

    def __str__(self) -> str:
        listed = list(map(shown, self._values))
        return ", ".join(listed[:_LISTED] + ["…"] * (len(listed) > _LISTED))

    def resemble(self, cell: str) -> bool:
        """Whether a cell may be a mistyped or shortened label, or stand in for one."""
        text, labels = _folded(cell), list(map(_folded, self._values))
        return (
            text in _NO_RESULT.split("|")
            or any(label.startswith(text) or sorted(label) == sorted(text) for label in labels)
            or bool(get_close_matches(text, labels, cutoff=_LIKENESS))
        )

    def _search(self, cell: str) -> str | float | None:
        for text in cell, cell.strip():
            if text in self._values:
                return self._values[text]
        found = {value for text in readings(cell) for value in self._by_key.get(_key(text), ())}
        return found.pop() if len(found) == 1 else None


def ones_and_zeros(ones: Sequence[str], zeros: Sequence[str]) -> Labels:
    """The labels of --one and --zero. If only one side is given, the other is its opposite."""
    ones, zeros = list(map(as_typed, ones)), list(map(as_typed, zeros))
    if not all(map(_folded, ones + zeros)):
        raise InputError("--one and --zero take a label. An empty cell is a missing value.")
    ones, zeros = ones or _opposites(zeros, "--one"), zeros or _opposites(ones, "--zero")
    for label in ones:
        if _key(label) in map(_key, zeros):
            raise InputError(f"{shown(label)} would be both 1 and 0. Check --one and --zero.")
    return Labels(dict.fromkeys(ones, 1.0) | dict.fromkeys(zeros, 0.0))


def is_word(cell: str) -> bool:
    """Whether a cell is one of two outcomes, such as pass or no."""
    return _folded(cell) in _WORDS


def ask_for_one(word: str) -> str:
    choices = _folded(word), _opposites([word], "--zero")[0]
    return "Say which label is 1, with --one {} or --one {}.".format(*choices)


def _opposites(labels: Sequence[str], flag: str) -> list[str]:
    """Taking any other label for the opposite would count a typing error as an observation."""
    found = [other for label in labels for word, other in _OPPOSITES if word == _folded(label)]
    if not found:
        raise InputError(f"The opposite of {shown(labels[0])} is not known. Give it with {flag}.")
    return found


def _key(label: str) -> str | float:
    """What all spellings of a label share. A spreadsheet turns 01 and 1.0 into 1."""
    number = read_as(label, ".") if label.strip()[-1:].isdigit() and "," not in label else None
    return _folded(label) if number is None else number


def _folded(label: str) -> str:
    text = unicodedata.normalize("NFKC", label).casefold().replace("\u2019", "'")
    return " ".join(text.strip("\ufeff\u200b").split())

"""The JSON file of a test or a monitor. docs/file-format.md describes it."""

import json
from collections.abc import Mapping
from typing import Any

from seqopt.base import checks, tuning
from seqopt.base.errors import InputError
from seqopt.base.files import PathLike, as_path, atomic
from seqopt.models.hypotheses import Hypotheses
from seqopt.runtime.entries import intact
from seqopt.runtime.pair_entries import pair_entries, read_pair
from seqopt.runtime.procedure import Procedure
from seqopt.runtime.selection import Selection
from seqopt.runtime.selection_entries import read_selection, selection_entries

FORMAT = "seqopt-test"
VERSION = 2
MAX_BYTES = 128 * 2**20


def write(
    path: PathLike,
    drawn: Any,
    figures: Mapping[str, Any],
    position: Mapping[str, Any] | None = None,
) -> None:
    entries = selection_entries(drawn) if isinstance(drawn, Selection) else pair_entries(drawn)
    document = {"format": FORMAT, **entries, "design": dict(figures), "monitor": position}
    lines = (f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in document.items())
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    if len(text) > MAX_BYTES:
        raise InputError(
            f"This test takes more than {MAX_BYTES >> 20} MB, which load would refuse. "
            "Design it with a shorter horizon."
        )
    with atomic(path) as file:
        file.write(text)


def read(
    path: PathLike, hypotheses: Hypotheses | None, under: Any
) -> tuple[Procedure | Selection, dict[str, Any], Any]:
    """The procedure, its design figures, and the monitor's position if one was saved."""
    document = _document(path)
    drawn: Procedure | Selection
    if "hypotheses" in document and document["version"] > 1:
        drawn = read_selection(path, document, hypotheses)
    else:
        drawn = read_pair(path, document, hypotheses, under)
    with intact(path):
        return drawn, {**document["design"]}, document["monitor"]


def _document(path: PathLike) -> dict[str, Any]:
    try:
        with as_path(path).open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES >> 20} MB, so it is no saved test.")
    try:
        document = json.loads(content) if _shallow(content) else None
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not complete JSON ({error}). It was cut short, or is not a saved test."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a seqopt test. Make one with test.save or --save.")
    with intact(path):
        version = checks.whole("version", document["version"], 1)
    if version > VERSION:
        raise InputError(
            f"{path} has format version {version}, but this seqopt reads up to {VERSION}. "
            "Upgrade seqopt."
        )
    return document


def _shallow(content: bytes) -> bool:
    """Containers cost far more memory than the bytes that spell them."""
    return content.count(b"[") + content.count(b"{") <= 2 * tuning.MAX_POINTS

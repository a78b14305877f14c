"""Arguments that may be one thing or many."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from seqopt import examples
from seqopt.base.checks import shown
from seqopt.base.errors import InputError
from seqopt.models.hypotheses import Hypotheses, targets_of

USUAL_TARGET = 0.05


def example(name: str) -> Any:
    if name not in examples.__all__:
        raise InputError(f"Unknown model {shown(name)}. The examples are iid, markov and ar1.")
    return getattr(examples, name)()


def several(name: str, value: Any) -> list[Any]:
    single = isinstance(value, str) or not np.iterable(value) or hasattr(value, "component")
    if not (values := [value] if single else list(value)):
        raise InputError(f"{name} is empty. Give at least one.")
    return values


def labelled(models: Any) -> list[tuple[str, Any]]:
    """Models with their labels, from a mapping, a list or one model. Names mean the examples."""
    if isinstance(models, Mapping):
        pairs = several("models", models.items())
    else:
        pairs = [(getattr(model, "name", model), model) for model in several("models", models)]
    return [(str(key), example(model) if isinstance(model, str) else model) for key, model in pairs]


def usual_targets(model: Any, alpha: Any, beta: Any, errors: Any) -> tuple[float, ...]:
    """The targets, where one that is left out is the usual one."""
    if errors is None and isinstance(model, Hypotheses) and len(model.sources) > 2:
        errors = USUAL_TARGET
    elif errors is None:
        alpha, beta = (USUAL_TARGET if value is None else value for value in (alpha, beta))
    return targets_of(model, alpha, beta, errors)

"""Processes as plain data: `{"name": "norm", "parameters": {"loc": 0, "scale": 1}}`."""

import math
from typing import Any

import numpy as np
from scipy import stats

from seqopt.base.checks import shown
from seqopt.base.errors import InputError
from seqopt.models.distributions import NEW_STYLE, family_of, is_distribution, value_table
from seqopt.models.joint import Independent, joint_family, multinomial, multivariate_normal
from seqopt.models.labels import Categorical
from seqopt.models.series import AR, ARCH1, GARCH, HiddenMarkov
from seqopt.models.sources import AR1, MarkovChain, MarkovSwitching, Source

CUSTOM = "custom"
# JSON has no infinity, so a record spells it as the command line does.
_INFINITIES = {"inf": math.inf, "-inf": -math.inf}
_BUILT_IN: dict[type, tuple[str, ...]] = {
    AR1: ("a", "sigma", "x0"),
    AR: ("coefficients", "sigma", "x0"),
    ARCH1: ("omega", "a", "x0"),
    GARCH: ("omega", "a", "b", "start"),
    HiddenMarkov: ("transitions", "emissions", "start"),
    MarkovChain: ("transitions", "start"),
    MarkovSwitching: ("transitions", "emissions", "start"),
    Categorical: ("probabilities",),
    Independent: ("components",),
}
_MOST_SPELLED = 36  # numbers of a vector law's parameter, past which a description is cut short


def to_record(process: Any) -> dict[str, Any]:
    """What cannot be rebuilt from data is recorded as "custom", with its class's name."""
    process = process.given_as() if isinstance(process, Source) else process
    name, parameters = CUSTOM, {"class": type(process).__name__}
    if type(process) in _BUILT_IN:
        name = type(process).__name__
        parameters = {key: getattr(process, key) for key in _BUILT_IN[type(process)]}
    elif is_distribution(process):
        if (table := value_table(process)) is not None:
            return {"name": "rv_discrete", "parameters": {"values": _plain(table)}}
        name, parameters = family_of(process) or (name, parameters)
    else:
        name, parameters = joint_family(process) or (name, parameters)
    return {"name": name, "parameters": {key: _plain(v) for key, v in parameters.items()}}


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if is_distribution(value) or isinstance(value, Source):
        return to_record(value)
    if isinstance(value, dict):
        return value
    value = np.asarray(value).tolist()
    return str(value) if value in _INFINITIES.values() else value


def from_record(record: Any) -> Any:
    if isinstance(record, list):
        return [from_record(item) for item in record]
    if isinstance(record, str):
        return _INFINITIES.get(record, record)
    if not isinstance(record, dict):
        return record
    if record["name"] == Categorical.__name__:  # its mapping is no record
        return construct(record["name"], [], record["parameters"])
    parameters = {key: from_record(value) for key, value in record["parameters"].items()}
    if record["name"] == Independent.__name__:
        return construct(record["name"], parameters.pop("components"), parameters)
    return construct(record["name"], [], parameters)


def is_custom(record: dict[str, Any]) -> bool:
    parts = record["parameters"].get("emissions", record["parameters"].get("components", []))
    return record["name"] == CUSTOM or any(map(is_custom, parts))


def construct(name: str, arguments: list[Any], parameters: dict[str, Any]) -> Any:
    """Call a built-in process or a SciPy distribution by name. Nothing else can be called."""
    makers: dict[str, Any] = {kind.__name__: kind for kind in _BUILT_IN}
    makers["rv_discrete"] = lambda values: stats.rv_discrete(values=tuple(values))
    makers |= {maker.__name__: maker for maker in (multivariate_normal, multinomial)}
    found = vars(stats).get(name)
    if name in NEW_STYLE or isinstance(found, stats.rv_continuous | stats.rv_discrete):
        makers[name] = found
    if makers.get(name) is None:
        raise InputError(
            f"Unknown process {shown(name)}. Use a distribution of scipy.stats, such as norm or "
            f"bernoulli, or one of {', '.join(kind.__name__ for kind in _BUILT_IN)}."
        )
    try:
        return makers[name](*arguments, **parameters)
    except InputError:
        raise
    except (TypeError, ValueError, ArithmeticError, AttributeError, IndexError) as error:
        reason = str(error).replace("_parse_args", name)
        raise InputError(f"Wrong parameters for {name}: {reason}.") from None


def describe(process: Any) -> str:
    """The process as the command line takes it."""
    return _spell(to_record(process))


def _spell(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_spell, value))}]"
    if not isinstance(value, dict):
        return str(value).removesuffix(".0")
    if value["name"] == CUSTOM:
        return str(value["parameters"]["class"])
    name, parameters = value["name"], value["parameters"]
    if name == Categorical.__name__:
        pairs = (f"{label!r}: {_spell(p)}" for label, p in parameters["probabilities"].items())
        return f"{name}({{{', '.join(pairs)}}})"
    if name == Independent.__name__:
        return f"{name}({', '.join(map(_spell, parameters['components']))})"
    spell = _spell_array if name in (multivariate_normal.__name__, multinomial.__name__) else _spell
    return f"{name}({', '.join(f'{key}={spell(item)}' for key, item in parameters.items())})"


def _spell_array(value: Any) -> str:
    """A diagonal covariance is given by its variances, as SciPy allows."""
    array = np.array(value)
    if array.ndim == 2 and np.array_equal(array, np.diag(variances := np.diag(array))):
        array = variances if np.ptp(variances) else variances[0]
    if array.size <= _MOST_SPELLED:
        return _spell(array.tolist())
    first = ", ".join(map(_spell, array.ravel()[:3].tolist()))
    return f"[{first}, … ({' × '.join(map(str, array.shape))})]"

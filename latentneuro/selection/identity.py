"""What tells models and data sets apart: digests for files, and flat settings for tables."""

import dataclasses
import hashlib
import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..data.batch import Size
from ..data.chunks import pieces
from ..data.trials import Trials
from ..models.base import Model
from ..models.description import describe
from ..models.parameters import Prior
from ..models.settings import function_name, is_function


def digest(value: Any) -> str:
    """A fingerprint of a model or of plain data, the same in every process."""
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=_plain).encode()).hexdigest()


def code_digest(model: Model, size: Size) -> str | None:
    """A fingerprint of what the functions among a model's settings compute, if it has any."""
    found = model.fingerprint(size)
    return digest({name: [f"{value:.6g}" for value in values] for name, values in found.items()}) if found else None


def data_digest(trials: Trials) -> str:
    """A fingerprint of everything in the trials that a fit or a fold depends on."""
    facts = [trials.lengths, trials.channels, trials.sfreq, trials.labels, trials.groups]
    state = hashlib.sha256(digest(facts).encode())
    for array in (*trials.arrays, *(trials.inputs or ())):
        for _, piece in pieces(array):
            state.update(np.ascontiguousarray(piece, np.float64).data)
    return state.hexdigest()


def setting_columns(models: Sequence[Model]) -> list[dict[str, Any]]:
    """Each model's settings as cells of a table, without the keyword options that all leave at their defaults."""
    flat = [list(_settings(model)) for model in models]
    shown = {name for settings in flat for name, _, notable in settings if notable}
    return [{name: value for name, value, _ in settings if name in shown} for settings in flat]


def _settings(model: Model) -> Iterator[tuple[str, Any, bool]]:
    """Name, cell, and whether it is worth a column. A component's settings go by their own names where they can."""
    fields = {field.name: field for field in dataclasses.fields(model)}
    for name, value in model.settings().items():
        if isinstance(value, Model):
            yield name, type(value).__name__, True
            for inner, cell, notable in _settings(value):
                yield f"{name}.{inner}" if inner.partition(".")[0] in fields else inner, cell, notable
        elif isinstance(value, Prior):
            for field in dataclasses.fields(value):
                yield f"{name}.{field.name}", getattr(value, field.name), getattr(value, field.name) != field.default
        else:
            field = fields[name]
            usual = field.kw_only and field.default is not dataclasses.MISSING and _cell(value) == _cell(field.default)
            yield name, _cell(value), not usual


def _cell(value: Any) -> Any:
    if value is None or np.isscalar(value):
        return value
    if is_function(value):
        return function_name(value)
    if isinstance(value, dict | tuple) and not value:
        return None
    if isinstance(value, tuple) and all(map(np.isscalar, value)):
        return ", ".join(map(str, value))
    return f"#{digest(value)[:6]}"


def _plain(value: Any) -> Any:
    if isinstance(value, Model):
        return describe(value)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return dataclasses.asdict(value)
    # A function's repr holds its address, which differs from one run to the next.
    return value.tolist() if hasattr(value, "tolist") else getattr(value, "__qualname__", None) or repr(value)

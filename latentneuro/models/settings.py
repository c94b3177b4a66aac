"""A model's settings: how they are taken in, and the names by which classes and functions are shown and saved."""

import dataclasses
from collections.abc import Iterable, Mapping
from importlib import import_module
from typing import Any

import equinox as eqx
import numpy as np

from ..errors import InputError, listed
from .parameters import Prior

# For the field of a setting that a released class gains. At its default it is left out of descriptions, so that the
# class's files and the digests of its sweeps stay what they were.
LATER = {"later": True}


def as_start(values: Mapping[str, Any] | None) -> dict[str, Any]:
    try:
        return {name: np.array(value, dtype=float) for name, value in (values or {}).items()}
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"start must map parameter names to arrays of numbers: {error}.") from None


def as_names(names: str | Iterable[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(sorted(names))


def as_prior(prior: Prior | Mapping[str, float]) -> Prior:
    if isinstance(prior, Prior):
        return prior
    known = [field.name for field in dataclasses.fields(Prior)]
    if not isinstance(prior, Mapping) or set(prior) - set(known):
        raise InputError(f"prior must be an ln.Prior or a dictionary of {listed(known)}, not {prior!r}.")
    return Prior(**prior)


def class_name(kind: type) -> str | None:
    """The name by which files know a model class; None for the package's inner classes.

    A user's class that is called like one of the package's goes by its module too, so that neither hides the other.
    """
    package = __name__.partition(".")[0]
    exported = kind.__name__ in import_module(package).__all__
    if kind.__module__.partition(".")[0] == package:
        return kind.__name__ if exported else None
    return f"{kind.__module__}.{kind.__name__}" if exported else kind.__name__


def function_name(function: Any) -> str:
    """A function's own name, where its repr would hold an address that differs from one run to the next."""
    return getattr(getattr(function, "func", function), "__name__", type(function).__name__)


def is_function(setting: Any) -> bool:
    return callable(setting) and not isinstance(setting, eqx.Module)


def as_written(setting: Any) -> str:
    return function_name(setting) if is_function(setting) else repr(setting)

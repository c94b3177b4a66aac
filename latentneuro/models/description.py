"""Models as plain data, for saved files and TOML grids, and back."""

import dataclasses
from collections.abc import Mapping
from importlib import import_module
from typing import Any

from .._support.config import call_with, near_match
from ..errors import InputError, listed
from .base import Model
from .parameters import Prior


def describe(model: Model) -> dict[str, Any]:
    """`{"model": class name, **settings}`, with nested models described in the same way."""

    def plain(value: Any) -> Any:
        if isinstance(value, Model):
            return describe(value)
        return dataclasses.asdict(value) if isinstance(value, Prior) else value

    return {"model": type(model).__name__, **{name: plain(value) for name, value in model.settings().items()}}


def build(description: Mapping[str, Any], where: str = "a model") -> Model:
    """The model that `describe` described. Settings left out take their defaults."""
    if "model" not in description:
        raise InputError(f'{where} does not say which model it is. Add a line such as model = "HMFA".')
    settings = {
        name: build(value, f"{where}.{name}") if isinstance(value, Mapping) and "model" in value else value
        for name, value in description.items()
        if name != "model"
    }
    return call_with(model_class(description["model"]), settings, where)


def model_class(name: str) -> type[Model]:
    """One of the package's models, or a user's own once its module has been imported."""
    package = import_module(__name__.partition(".")[0])
    exported = {export.casefold(): export for export in package.__all__ if export[0].isupper()}
    if isinstance(name, str) and name not in Model.classes and name.casefold() in exported:
        name = getattr(package, exported[name.casefold()]).__name__  # loading it registers it
    if not isinstance(name, str) or name not in Model.classes:
        known = [export for export in exported.values() if issubclass(getattr(package, export), Model)]
        raise InputError(
            f"There is no model called {name!r}.{near_match(name, known)} The models are {listed(known, 30)}. If it is "
            "your own, import its module first."
        )
    return Model.classes[name]

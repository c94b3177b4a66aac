"""Models as plain data, for saved files and TOML grids, and back."""

import dataclasses
import inspect
from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from typing import Any

from .._support.config import call_with, near_match
from ..errors import InputError, listed
from .base import Model
from .parameters import Prior
from .settings import LATER, class_name, function_name, is_function

_FUNCTION = "function"


def describe(model: Model) -> dict[str, Any]:
    """`{"model": class name, **settings}`, with nested models described in the same way, and functions by name."""

    def plain(value: Any) -> Any:
        if isinstance(value, Model):
            return describe(value)
        if is_function(value):
            return {_FUNCTION: function_name(value)}
        return dataclasses.asdict(value) if isinstance(value, Prior) else value

    settings = model.settings()
    for field in dataclasses.fields(model):
        if LATER.keys() <= field.metadata.keys() and settings[field.name] == field.default:
            del settings[field.name]
    name = class_name(type(model)) or type(model).__name__
    return {"model": name, **{name: plain(value) for name, value in settings.items()}}


def build(description: Mapping[str, Any], where: str = "a model", like: Model | None = None) -> Model:
    """The model that `describe` described. Settings left out take their defaults.

    Args:
        like: The user's own copy of it, which supplies the code: its class, and the functions among its settings.
    """
    if "model" not in description:
        raise InputError(f'{where} does not say which model it is. Add a line such as model = "HMFA".')
    if like is not None:
        _check_like(description, like, where)
    own = {} if like is None else like.settings()

    def built(name: str, value: Any) -> Any:
        if isinstance(value, Mapping) and "model" in value:
            return build(value, f"{where}.{name}", own.get(name))
        if isinstance(value, Mapping) and set(value) == {_FUNCTION} and isinstance(value[_FUNCTION], str):
            if name not in own:
                raise InputError(
                    f"{where} has the function {value[_FUNCTION]!r} as its {name}, and a file holds no code. Define "
                    f"it, and pass the whole model as it was made: ln.load(path, model=...), with {_call(description)}."
                )
            return own[name]
        return value

    settings = {name: built(name, value) for name, value in description.items() if name != "model"}
    return call_with(_class_for(description["model"], settings) if like is None else type(like), settings, where)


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


def _class_for(name: str, settings: Mapping[str, Any]) -> type[Model]:
    """Files of 0.1.0 give a user's class by its bare name, which may be one of the package's. Its settings tell."""
    first = model_class(name)
    for kind in (first, *(kind for kind in Model.classes.values() if kind.__name__ == name)):
        with suppress(TypeError):
            inspect.signature(kind).bind(**settings)
            return kind
    return first


def _check_like(description: Mapping[str, Any], like: Model, where: str) -> None:
    if not isinstance(like, Model):
        raise InputError(f"model must be a model such as ln.HMM(3, my_emission), not {like!r}.")
    given = describe(like)
    sizes = [name for name, value in given.items() if name.startswith("n_") and isinstance(value, int)]
    same_class = str(description["model"]).rpartition(".")[2] == type(like).__name__
    if not same_class or any(description.get(name, given[name]) != given[name] for name in sizes):
        raise InputError(f"{where} is {_call(description)}, but model= gives {like!r}.")


def _call(description: Mapping[str, Any]) -> str:
    """A described model's class, sizes, functions and components."""
    shown = [
        f"{name}={(_call(value) if 'model' in value else value[_FUNCTION]) if isinstance(value, Mapping) else value}"
        for name, value in description.items()
        if name.startswith("n_") or (isinstance(value, Mapping) and {"model", _FUNCTION} & set(value))
    ]
    return f"{description['model']}({', '.join(shown)})"

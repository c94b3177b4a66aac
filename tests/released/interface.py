"""The public interface as plain data: every exported name with its signature, and every command with its flags.

`python tests/released/interface.py FILE` records that of the installed release.
"""

import dataclasses
import inspect
import json
import re
import sys
from importlib import import_module
from pathlib import Path

from cyclopts import App

import latentneuro as ln

COMMANDS = ("demo", "info", "compare", "fit", "sweep", "decode", "network", "stage")
SPECIAL = ("__call__", "__getitem__", "__iter__", "__len__", "__or__", "__add__")


def signature(function):
    """`[name, kind, default]` for each parameter. The default is None if it is required."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [item.name, item.kind.name, None if item.default is item.empty else _text(item.default)] for item in parameters
    ]


def member(owner, name):
    """A signature, or None for an attribute that is not called."""
    fields = dataclasses.fields(owner) if dataclasses.is_dataclass(owner) else ()
    if name in [field.name for field in fields]:
        return None
    value = getattr(owner, name)
    return signature(value) if callable(value) and not inspect.ismodule(value) else None


def exported(module, path="ln"):
    """Yield `(dotted name, signature)` for all that a module exports, and for the public members of its classes."""
    own = [name for name, value in vars(module).items() if getattr(value, "__module__", None) == module.__name__]
    for name in getattr(module, "__all__", [name for name in own if not name.startswith("_")]):
        yield f"{path}.{name}", member(module, name)
        if inspect.ismodule(value := getattr(module, name)):
            yield from exported(value, f"{path}.{name}")
        elif inspect.isclass(value):
            # What every model has is recorded once, for `Model`.
            shared = dir(ln.models.Model) if issubclass(value, ln.models.Model) and name != "Model" else ()
            for inner in sorted(_members(value) - set(shared)):
                yield f"{path}.{name}.{inner}", member(value, inner)


def flags(command):
    """For each spelling of a command's arguments, the number of values that it takes and its default."""
    app = App()
    app.default(getattr(import_module(f"latentneuro.cli.{command}"), command))
    return {
        name: [list(argument.token_count()), _text(argument.field_info.default)]
        for argument in app.assemble_argument_collection()
        if argument.parse and not argument.children
        for name in argument.names
    }


def _members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("latentneuro")]
    names = {name for base in ours for name in vars(base)}
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    return {name for name in names if not name.startswith("_") or name in SPECIAL}


def _text(value):
    return re.sub(r" at 0x\w+", "", str(value) if isinstance(value, Path) else repr(value))


if __name__ == "__main__":
    found = dict(exported(ln)) | {f"latentneuro {command}": flags(command) for command in COMMANDS}
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in found.items())
    Path(sys.argv[1]).write_text(f"{{\n{lines}\n}}\n")

"""Settings files: reading TOML as editors save it, and passing its tables to functions."""

import difflib
import inspect
import json
import tomllib
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

from ..errors import InputError, listed
from .files import PathLike

Result = TypeVar("Result")
_UNDECODED = "\N{REPLACEMENT CHARACTER}"


def read_toml(path: PathLike) -> dict[str, Any]:
    """The content of a TOML file in UTF-8 or UTF-16, with or without a byte-order mark."""
    try:
        raw = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}.") from None
    # JSON's rule for telling UTF-8, UTF-16 and UTF-32 apart holds for any text that starts with ASCII.
    text = raw.decode(json.detect_encoding(raw), errors="replace").replace("\r\n", "\n").replace("\r", "\n")
    try:
        content = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_syntax_hint(text)}") from None
    # A legacy code page does no harm in a comment, but in a name it could only be guessed at.
    if _UNDECODED in repr(content):
        raise InputError(f"{path} holds a setting with characters that are not UTF-8. Save the file as UTF-8.")
    return content


def call_with(function: Callable[..., Result], settings: Mapping[str, Any], where: str) -> Result:
    """Call a function or class with settings from a file. `where` names their place, to start any message."""
    check_settings(function, settings, where)
    try:
        return function(**settings)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def check_settings(function: Callable[..., Any], settings: Mapping[str, Any], where: str) -> None:
    """Refuse settings that `function` does not take, or that lack one it needs."""
    if not isinstance(settings, Mapping):
        raise InputError(f"{where} must be a table of settings, not {settings!r}.")
    parameters = inspect.signature(function).parameters.values()
    named = [item for item in parameters if item.kind in (item.POSITIONAL_OR_KEYWORD, item.KEYWORD_ONLY)]
    if not any(item.kind is item.VAR_KEYWORD for item in parameters):
        check_keys(settings, [item.name for item in named], where)
    if missing := [item.name for item in named if item.default is item.empty and item.name not in settings]:
        raise InputError(f"{where} needs a value for {listed(missing)}.")


def check_keys(keys: Iterable[str], known: Collection[str], where: str) -> None:
    """Refuse the first key that is not a known one, suggesting the nearest."""
    for key in keys:
        if key not in known:
            choices = f"The settings are {listed(known, 30)}." if known else "It takes none."
            raise InputError(f"{where} has an unknown setting {key!r}.{near_match(key, known)} {choices}")


def near_match(name: Any, known: Iterable[str]) -> str:
    """The sentence " Did you mean ...?", or nothing where no known name is close."""
    folded = {choice.casefold(): choice for choice in known}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def _syntax_hint(text: str) -> str:
    if any(quote in text for quote in "\u201c\u201d\u2018\u2019"):
        return " The file holds curly quotes; TOML needs straight ones."
    if "\N{NO-BREAK SPACE}" in text:
        return " The file holds non-breaking spaces; TOML needs plain ones."
    return " Text needs quotes, decimals a point, and true and false lower case."

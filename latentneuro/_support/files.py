"""Writing files: whole or not at all, and with users' text kept as text."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from ..errors import InputError

if TYPE_CHECKING:
    import pandas as pd

PathLike = str | os.PathLike[str]
_unfinished: set[Path] = set()


@contextmanager
def atomic(path: PathLike) -> Iterator[BinaryIO]:
    """Open a file that appears under its name only once it is complete. Missing folders are made."""
    target = Path(path)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    _unfinished.add(partial)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror or error}.") from error
    finally:
        if partial.exists():
            partial.unlink()
        _unfinished.discard(partial)


def discard_unfinished() -> None:
    """Remove what `atomic` is in the middle of, before the process ends at once."""
    for partial in list(_unfinished):
        with suppress(OSError):
            partial.unlink()


def write_csv(table: "pd.DataFrame", path: PathLike, *, index: bool = False) -> None:
    """Write a table as UTF-8 CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    flat = table.reset_index() if index else table.copy()
    for column in flat.select_dtypes(exclude=["number", "bool"]):
        flat[column] = flat[column].astype(object).map(_as_text)
    with atomic(path) as file:
        file.write(flat.rename(columns=_as_text).to_csv(index=False).encode())


def _as_text(cell: Any) -> Any:
    risky = isinstance(cell, str) and (cell.lstrip().startswith(tuple("=+-@")) or cell.startswith(("\t", "\r")))
    return f"'{cell}" if risky else cell

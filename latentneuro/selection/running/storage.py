"""A sweep's output folder: what it was made from, and a pair of files for each finished fit."""

import json
import logging
from pathlib import Path
from typing import Any

from ..._support.archive import read_archive, write_archive
from ..._support.files import PathLike, atomic
from ...errors import InputError, listed
from ...inference.result import Fit
from .jobs import Record

_log = logging.getLogger("latentneuro")
_MANIFEST = "sweep.json"
# What a sweep or its command writes. Other files do no harm, and are left alone.
_WRITTEN = ("fits", "scores", "sweep.*", "class_tests*", "best_fit*", "states.*", "latents.png", "report.html")


class Folder:
    """Opening one refuses it, with nothing changed, unless it is unused or was made from the same `origin`."""

    def __init__(self, path: PathLike, origin: dict[str, Any]) -> None:
        self.path = Path(path)
        text = json.dumps(origin, indent=1, default=lambda value: value.item())
        if (self.path / _MANIFEST).exists():
            self._check_origin(json.loads(text))
        elif taken := sorted(file.name for pattern in _WRITTEN for file in self.path.glob(pattern)):
            raise InputError(f"{self.path} holds {listed(taken)} from other work. Choose another output folder.")
        elif self.path.is_file():
            raise InputError(f"{self.path} is a file. The output of a sweep is a folder.")
        else:
            with atomic(self.path / _MANIFEST) as file:
                file.write(text.encode())
        self._left_by_a_kill = [
            file for name in ("", "fits", "scores") for file in (self.path / name).glob(".*.partial")
        ]

    def save(self, key: str, fit: Fit, record: Record) -> None:
        """The scores are written last: they mark the fit as finished."""
        fit.save(self._file("fits", key))
        write_archive(self._file("scores", key), "sweep scores", record._asdict())

    def record(self, key: str) -> Record | None:
        content = self._read("scores", key)
        return None if content is None else Record(**content[1])

    def fit(self, key: str) -> Fit | None:
        if (content := self._read("fits", key)) is None:
            return None
        classes = {kind._kind: kind for kind in Fit.__subclasses__()} | {Fit._kind: Fit}
        return classes[content[0]]._from_content(content[1])

    def tidy(self) -> None:
        for file in self._left_by_a_kill:
            file.unlink(missing_ok=True)

    def _file(self, kind: str, key: str) -> Path:
        return self.path / kind / f"{key}.npz"

    def _read(self, kind: str, key: str) -> tuple[str, dict[str, Any]] | None:
        if not (file := self._file(kind, key)).exists():
            return None
        try:
            return read_archive(file)
        except InputError:
            _log.info("%s is damaged, so that fit is done again.", file)
            return None

    def _check_origin(self, origin: dict[str, Any]) -> None:
        try:
            found = dict(json.loads((self.path / _MANIFEST).read_bytes()))
        except (OSError, TypeError, ValueError):
            raise InputError(f"{self.path / _MANIFEST} is damaged. Choose another output folder.") from None
        changes = [
            f"its {name} differ" if name in ("data", "models") else f"{name} was {found.get(name)!r}, not {value!r}"
            for name, value in origin.items()
            if found.get(name) != value
        ]
        if changes:
            raise InputError(
                f"{self.path} holds another sweep: {'; '.join(changes[:3])}. Choose another output folder, or delete "
                "this one to start again."
            )

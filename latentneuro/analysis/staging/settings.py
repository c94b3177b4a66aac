"""The options of `fit_stages`, checked, and the candidates that inner folds choose among."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, check_choice, check_count, check_number, check_switch
from .frames import Evoked
from .subjects import Moves

_SPECTRAL_DIMENSIONS = (3, 5, 8)
_EVOKED_DEFAULTS = {"embedding": "spectral", "n_delays": (1, 4, 12), "n_mixtures": 3}
_FEATURE_DEFAULTS = {"embedding": ("discriminant", "principal"), "n_delays": 1, "n_mixtures": (1, 3)}


class Candidate(NamedTuple):
    embedding: str
    n_delays: int
    n_dimensions: int | None  # None for all that a linear embedding has
    n_mixtures: int


@dataclass(frozen=True, kw_only=True)
class Settings:
    evoked: Evoked | None
    embedding: str | Sequence[str] | None
    n_delays: int | Sequence[int] | None
    n_dimensions: int | Sequence[int] | None
    n_mixtures: int | Sequence[int] | None
    allowed: Moves | str | None
    balance: str | None
    refine: bool
    n_landmarks: int
    kernel_width: float
    inner_folds: int
    seed: int

    def __post_init__(self) -> None:
        if not isinstance(self.evoked, Evoked | None):
            raise InputError(f"evoked must be such as ln.analysis.staging.Evoked(sfreq=10_000), not {self.evoked!r}.")
        check_choice("balance", self.balance, ("weights", "resample", None))
        check_switch("refine", self.refine)
        check_count("n_landmarks", self.n_landmarks, least=10)
        check_number("kernel_width", self.kernel_width, above=0)
        check_count("inner_folds", self.inner_folds, least=2)
        check_count("seed", self.seed, least=0)
        for embedding in self._values("embedding"):
            check_choice("embedding", embedding, ("spectral", "discriminant", "principal"))
        for name in ("n_delays", "n_dimensions", "n_mixtures"):
            for count in self._values(name):
                check_count(name, count)

    @property
    def candidates(self) -> list[Candidate]:
        """Simpler ones first, since they win ties."""
        return [
            Candidate(embedding, n_delays, n_dimensions, n_mixtures)
            for embedding in dict.fromkeys(self._values("embedding"))
            for n_delays in self._counts("n_delays")
            for n_dimensions in self._counts("n_dimensions")
            or (_SPECTRAL_DIMENSIONS if embedding == "spectral" else [None])
            for n_mixtures in self._counts("n_mixtures")
        ]

    def _counts(self, name: str) -> list[Any]:
        return sorted({int(count) for count in self._values(name)})

    def _values(self, name: str) -> list[Any]:
        value = getattr(self, name)
        if value is None:
            value = (_FEATURE_DEFAULTS if self.evoked is None else _EVOKED_DEFAULTS).get(name)
        if value is None:
            return []
        if not (values := [value] if np.ndim(value) == 0 else list(value)):
            raise InputError(f"{name} is an empty list. Give one value, or several to choose among.")
        return values

"""A model and its data, checked once, measured against the memory limit and made ready for any engine."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._support.machine import check_memory, memory_limit
from ..data.batch import Batch, Capacity, Layout, Size, pack
from ..data.dataset import Dataset, measure
from ..data.scaling import Scaling
from ..data.trials import Trials
from ..errors import InputError, Notice, warn
from ..models.base import Model, compiled
from ..models.description import build, describe
from ..models.discrete import DiscreteStateModel

_SMALLEST_PIECE = 64  # samples


@dataclass(frozen=True)
class Setup:
    """What a fit remembers of its model and data, beside the parameters."""

    model: Model  # as the user gave it
    scaling: Scaling
    size: Size
    channels: list[str]
    sfreq: float | None
    tmin: float
    unit: str | None
    recipe: tuple[dict[str, Any], ...]
    n_samples: int

    @classmethod
    def of(cls, model: Model, trials: Trials, measured: Scaling) -> "Setup":
        facts = trials.channels, trials.sfreq, trials.tmin, trials.unit, trials.recipe, int(trials.lengths.sum())
        return cls(model, model.choose_scaling(measured), Size.of(trials), *facts)

    @cached_property
    def standard_model(self) -> Model:
        """The model as compiled programs take it."""
        return self.model.in_standard_units(self.scaling, self.size)

    def of_kept_channels(self) -> "Setup":
        return self

    def batch(self, trials: Trials, capacity: Capacity | None = None) -> tuple[Batch, Layout]:
        """Trials standardised, packed and prepared, in the precision that JAX is set to."""
        batch, layout = pack(trials, self.scaling, capacity)
        if self.model.has("prepare"):
            batch = compiled(self.standard_model, "prepare", batch)
        return batch, layout

    def to_content(self) -> dict[str, Any]:
        content = {name: getattr(self, name) for name in self.__dataclass_fields__} | {"model": describe(self.model)}
        return content | ({"fingerprint": found} if (found := self.model.fingerprint(self.size)) else {})

    @classmethod
    def from_content(cls, content: dict[str, Any], like: Model | None = None) -> "Setup":
        """`like` is as in `build`."""
        rebuilt: dict[str, Any] = {
            "model": build(content["model"], "The saved model", like),
            "scaling": Scaling(*content["scaling"]),
            "size": Size(*content["size"]),
            "recipe": tuple(content["recipe"]),
        }
        setup = cls(**{name: content[name] for name in cls.__dataclass_fields__} | rebuilt)
        setup._check_fingerprint(content.get("fingerprint", {}))
        return setup

    def _check_fingerprint(self, saved: dict[str, list[float]]) -> None:
        found = self.model.fingerprint(self.size) if saved else {}
        changed = [
            name
            for name, values in saved.items()
            if len(found.get(name, ())) != len(values) or not np.allclose(found[name], values, rtol=1e-6)
        ]
        if changed == ["prior"]:
            text = "The fit was made under other priors than this model's. Its answers stand; a new fit would differ."
            warn(text, "other_prior")
        elif changed:
            raise InputError(f"{self.model!r} is not the model that was saved: its function gives another density.")


@dataclass(frozen=True)
class Problem:
    """What an engine is given."""

    setup: Setup
    data: Dataset
    capacity: Capacity
    padded_to: Model | None = None  # a larger model whose compiled program EM may use, with the same result

    @classmethod
    def of(cls, model: Model, data: Trials | Dataset, capacity: Capacity | None = None) -> "Problem":
        """Check that the model suits the data and fits in memory, and measure the data unless that is done."""
        trials = data.trials if isinstance(data, Dataset) else data
        check_request(model, trials)
        measured = data if isinstance(data, Dataset) else measure(trials)
        setup = Setup.of(model, trials, measured.scaling)
        return cls(setup, replace(measured, scaling=setup.scaling), capacity or Capacity.of(trials))

    @cached_property
    def model(self) -> Model:
        """The model as an engine fits it."""
        return self.setup.standard_model.for_data(self.data)

    @property
    def trials(self) -> Trials:
        return self.data.trials

    @property
    def warnings(self) -> list[Notice]:
        """About the data."""
        return self.data.warnings + self.model.cautions(self.data)

    @property
    def n_values(self) -> int:
        return int(self.data.counts.sum())

    def check_held_whole(self) -> None:
        """Refuse data that could only be worked on in parts."""
        check_size(self.setup.model, self.setup.size, self.trials.lengths, in_parts=False)

    @property
    def n_bytes(self) -> float:
        """The memory that it takes to work on all the data at once."""
        return bytes_needed(self.setup.model, self.setup.size, self.setup.n_samples)

    def batch(self) -> Batch:
        """All the data, in the precision that JAX is set to."""
        self.check_held_whole()
        return self.setup.batch(self.trials, self.capacity)[0]

    def log_jacobian(self) -> float:
        """What turns a standardised objective into one in the user's units."""
        return float(-self.data.counts @ np.log(self.setup.scaling.scale))


def check_request(model: Model, trials: Trials) -> float:
    """Refuse a model that cannot describe the data, or a fit past the size limit. Returns the bytes that it needs."""
    if not isinstance(model, Model):
        raise InputError(f"Expected a model such as ln.HMFA(n_states=3, n_factors=2), not {model!r}.")
    size = Size.of(trials)
    needed = check_size(model, size, trials.lengths, in_parts=True)
    model.check(trials)
    model.in_standard_units(Scaling.identity(size.n_channels), size)
    return needed


def bytes_needed(model: Model, size: Size, n_samples: int) -> float:
    """The data, their standardised copy and one prediction; an E-step's work; parameters, statistics and copies."""
    each = 3 * size.n_channels + model.values_per_sample(size)
    return 8 * (n_samples * each + 30 * model.n_values(size) + 4 * size.n_channels**2)


def samples_that_fit(model: Model, size: Size, kept: int = 0) -> int:
    """How many samples can be worked on at once, while the smoother's arrays for `kept` others are held."""
    fixed = bytes_needed(model, size, 0)
    room = (
        memory_limit() - fixed - (_smoothing_bytes(model, size, kept) if isinstance(model, DiscreteStateModel) else 0)
    )
    return int(room // (bytes_needed(model, size, 1) - fixed))


def check_size(model: Model, size: Size, lengths: np.ndarray, *, in_parts: bool) -> float:
    """Refuse work that cannot be done within the limit, even `in_parts`. Returns the bytes that it needs."""
    needed = least = bytes_needed(model, size, int(lengths.sum()))
    if in_parts:
        least = bytes_needed(model, size, int(lengths.max()))
    if in_parts and isinstance(model, DiscreteStateModel):
        least = min(least, bytes_needed(model, size, _SMALLEST_PIECE) + _smoothing_bytes(model, size, lengths.max()))
    work = f"Fitting {model!r} to {lengths.sum():,} samples of {size.n_channels:,} channels"
    check_memory(work, least, "Use a smaller model, shorter trials, wider bins or fewer channels")
    return min(needed, memory_limit())


def _smoothing_bytes(model: DiscreteStateModel, size: Size, n_samples: int) -> float:
    n_substates = model.n_states * model.chain.n_substates
    return 8 * float(n_samples) * n_substates * (10 + 4 * n_substates * model.uses_inputs(size))

"""A model and its data, checked once, measured against the memory limit and made ready for any engine."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._support.machine import check_memory, memory_limit
from ..data.batch import Batch, Capacity, Layout, Size, pack
from ..data.dataset import Dataset
from ..data.scaling import Measured, Scaling, measure
from ..data.trials import Trials
from ..errors import InputError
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

    @cached_property
    def standard_model(self) -> Model:
        """The model as compiled programs take it."""
        return self.model.in_standard_units(self.scaling, self.size)

    def batch(self, trials: Trials, capacity: Capacity | None = None) -> tuple[Batch, Layout]:
        """Trials standardised, packed and prepared, in the precision that JAX is set to."""
        batch, layout = pack(trials, self.scaling, capacity)
        if self.model.has("prepare"):
            batch = compiled(self.standard_model, "prepare", batch)
        return batch, layout

    def to_content(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return fields | {"model": describe(self.model)}

    @classmethod
    def from_content(cls, content: dict[str, Any]) -> "Setup":
        rebuilt: dict[str, Any] = {
            "model": build(content["model"], "the saved model"),
            "scaling": Scaling(*content["scaling"]),
            "size": Size(*content["size"]),
            "recipe": tuple(content["recipe"]),
        }
        return cls(**content | rebuilt)


@dataclass(frozen=True)
class Problem:
    """What an engine is given."""

    setup: Setup
    trials: Trials
    capacity: Capacity
    counts: np.ndarray  # of each channel's values that are not missing
    warnings: list[str]  # about the data
    padded_to: Model | None = None  # a larger model whose compiled program EM may use, with the same result

    @classmethod
    def of(
        cls, model: Model, trials: Trials, capacity: Capacity | None = None, measured: Measured | None = None
    ) -> "Problem":
        """Check that the model suits the data and fits in memory, and measure the scaling unless it is given."""
        check_request(model, trials)
        scaling, counts, _, notes = measured or measure(trials)
        facts = trials.channels, trials.sfreq, trials.tmin, trials.unit, trials.recipe, int(trials.lengths.sum())
        setup = Setup(model, model.choose_scaling(scaling), Size.of(trials), *facts)
        return cls(setup, trials, capacity or Capacity.of(trials), counts, notes)

    @property
    def model(self) -> Model:
        return self.setup.standard_model

    @property
    def n_values(self) -> int:
        return int(self.counts.sum())

    @property
    def data(self) -> Dataset:
        return Dataset(self.trials, self.setup.scaling)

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
        return float(-self.counts @ np.log(self.setup.scaling.scale))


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

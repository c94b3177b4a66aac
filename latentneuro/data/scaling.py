"""Standardised units. Models, priors and floors live in them, so the user's units never matter."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..errors import InputError, listed
from .chunks import pieces
from .trials import Trials

_ARTEFACT = 10.0  # standard deviations
_VALUES_AT_ONCE = 2**17


class Scaling(NamedTuple):
    """Each channel's `x = offset + scale * standardised`. Inputs are scaled but not centred, so that 0 stays "off"."""

    offset: np.ndarray
    scale: np.ndarray
    input_scale: np.ndarray = np.ones(1)

    @classmethod
    def identity(cls, n_channels: int) -> "Scaling":
        return cls(np.zeros(n_channels), np.ones(n_channels))

    def standardise(self, x: np.ndarray) -> np.ndarray:
        return (x - self.offset) / self.scale

    def restore(self, x: np.ndarray) -> np.ndarray:
        return x * self.scale + self.offset

    def log_jacobian(self, trials: Trials) -> np.ndarray:
        """What turns each trial's standardised log density into one in the user's units."""
        seen = np.repeat(trials.lengths[:, None], trials.n_channels, axis=1)
        for counts, array in zip(seen, trials.arrays, strict=True):
            for _, piece in pieces(array):
                if (missing := np.isnan(piece)).any():
                    counts -= missing.sum(0)
        return -seen @ np.log(self.scale)


class Measured(NamedTuple):
    scaling: Scaling
    counts: np.ndarray  # of each channel's values that are not missing
    constant: np.ndarray  # for each channel, whether it never changes
    warnings: list[str]


def measure(trials: Trials) -> Measured:
    """Each channel's mean and standard deviation, and warnings about channels that need a look.

    Values far outside the rest are left out: one artefact would otherwise shrink a channel to below the priors' floor.
    """
    seen, mean, deviation, low, high = _moments(trials, None)
    names = np.array(trials.channels, dtype=object)
    if not seen.all():
        raise InputError(f"Channel {listed(names[seen == 0])} is NaN in every trial. Leave it out.")
    # Round-off is all that is left of a constant after filtering or re-referencing.
    constant = high - low <= 1e-13 * np.abs(mean)
    for _ in range(4):
        far = ~constant & (np.maximum(high - mean, mean - low) > _ARTEFACT * deviation)
        if not far.any():
            break
        _, inner_mean, inner_deviation, low, high = _moments(trials, (mean, _ARTEFACT * deviation))
        # A sparse unit's few spikes are its signal, not artefacts.
        better = far & (high > low)
        mean, deviation = np.where(better, inner_mean, mean), np.where(better, inner_deviation, deviation)
    typical = np.median(deviation[~constant]) if not constant.all() else (np.abs(mean).max() or 1.0)
    notes = []
    if (n_samples := trials.lengths.sum()) < trials.n_channels:
        notes.append(
            f"The data have more channels ({trials.n_channels:,}) than samples ({n_samples:,}). If the axes are the "
            "other way round, transpose them: channels are last."
        )
    if constant.any():
        notes.append(
            f"Channel {listed(names[constant])} is constant in the fitted data, so its variance comes from the prior "
            "and any later change in it scores very badly. Consider leaving it out."
        )
    if (flat := _has_flat_stretch(trials) & ~constant).any():
        notes.append(
            f"Channel {listed(names[flat])} has a flat stretch, which can become a state of its own. If the signal "
            "was lost or clipped there, set it to NaN."
        )
    largest = np.max([np.abs(array).max(0) for array in trials.inputs or [np.ones((1, 1))]], axis=0)
    scaling = Scaling(mean, np.where(constant, typical, deviation), np.where(largest > 0, largest, 1.0))
    return Measured(scaling, seen, constant, notes)


def _blocks(trials: Trials) -> Iterator[np.ndarray]:
    """The samples in order, with short trials joined and long ones cut."""
    held: list[np.ndarray] = []
    size = 0
    for array in trials.arrays:
        for _, piece in pieces(array, max(64, _VALUES_AT_ONCE // trials.n_channels)):
            held.append(piece)
            size += piece.size
            if size >= _VALUES_AT_ONCE // 2:
                yield np.concatenate(held, dtype=np.float64)
                held, size = [], 0
    if held:
        yield np.concatenate(held, dtype=np.float64)


def _moments(trials: Trials, within: tuple[np.ndarray, np.ndarray] | None) -> tuple[np.ndarray, ...]:
    """Count, mean, standard deviation, minimum and maximum, merged block by block without cancellation."""
    count, mean, squares = np.zeros((3, trials.n_channels))
    low, high = np.full((2, trials.n_channels), np.nan)
    for block in _blocks(trials):
        if within is not None:
            block[np.abs(block - within[0]) > within[1]] = np.nan
        low, high = np.fmin(low, np.fmin.reduce(block)), np.fmax(high, np.fmax.reduce(block))
        missing = np.isnan(block)
        block[missing] = 0
        added = len(block) - missing.sum(0)
        centre = block.sum(0) / np.maximum(added, 1)
        block -= centre
        block[missing] = 0
        share = added / np.maximum(count + added, 1)
        squares += np.einsum("nc,nc->c", block, block) + (centre - mean) ** 2 * count * share
        mean += (centre - mean) * share
        count += added
    return count, mean, np.sqrt(squares / np.maximum(count, 1)), low, high


def _has_flat_stretch(trials: Trials, run: int = 10) -> np.ndarray:
    """Channels that hold one value for `run` samples although, elsewhere, they seldom repeat (counts often do)."""
    in_runs, repeats, total = np.zeros(trials.n_channels), np.zeros(trials.n_channels), 0
    for block in _blocks(trials):
        same = block[1:] == block[:-1]
        total += len(same)
        if same.any():
            # Any stretch of `run` samples covers one whole window of half that length.
            half = run // 2
            windows = same[: len(same) // half * half].reshape(-1, half, trials.n_channels)
            in_runs += half * windows.all(1).sum(0)
            repeats += same.sum(0)
    return (in_runs > 0) & (repeats - in_runs < 0.03 * (total - in_runs) + run) & (in_runs >= 0.3 * repeats)

"""Time-delay embedding: each sample together with its neighbours, so that a covariance holds spectra and phases."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._support.memory import check_memory
from ..data.chunks import release
from ..data.convert import as_trials
from ..data.scaling import Scaling
from ..data.trials import Trials
from ..errors import InputError, check_count
from .steps import recorded
from .streaming import Blocks, blocks, gather, mean_of

_VALUES_IN_A_BLOCK = 2**19
_ENOUGH_WINDOWS = 100_000, 100  # to learn components from: in all, and for each value of a window
_EMPTY = 1e-9  # of the largest variance; such a direction holds only round-off
_PREFIX = "delay component "


def time_delay(
    trials: Trials, lags: int = 7, n_components: int | None = None, *, learned: Mapping[str, Any] | None = None
) -> Trials:
    """Give each sample its neighbours as further channels. The first and last `lags` samples of a trial are missing.

    Components are learned here from all the trials given. `ln.TDEHMM` does the same inside each fold.

    Args:
        lags: Samples on each side. Channel "Cz -3" at a sample holds Cz three samples earlier.
        n_components: Keep this many principal components of the standardised channels, each with variance 1.
        learned: The components of an earlier run, to use as they are.
    """
    trials = as_trials(trials)
    check_count("lags", lags, 0)
    check_long_enough(trials, lags)
    settings: dict[str, Any] = {"lags": lags, "n_components": n_components}
    if n_components is None:
        names = [f"{name} {lag:+d}" for name in trials.channels for lag in range(-lags, lags + 1)]
        stream = (block for array in trials.arrays for block in _windows(array, lags))
        data = gather(trials, "Embedding", stream, n_channels=len(names))
        return recorded(trials, "time_delay", settings, data=data, channels=names, channel_types=None)
    if learned is None:
        mean = mean_of(blocks(*trials.arrays))
        spread = np.sqrt(mean_of((block - mean) ** 2 for block in blocks(*trials.arrays)))
        scaling = Scaling(np.nan_to_num(mean), np.where(spread > 0, spread, 1))
        embedding = Embedding.learned(trials, scaling, lags, n_components)
    else:
        embedding = Embedding.restored(learned)
        if (embedding.channels, embedding.lags) != (trials.channels, lags):
            raise InputError("learned holds the components of other channels or lags than these.")
    embedded = embedding.apply(trials)
    names = [f"component {index}" for index in range(embedded.n_channels)]
    return recorded(embedded, "time_delay", settings | {"learned": embedding._asdict()}, channels=names)


class Delays(NamedTuple):
    """How a model embeds its data. Likelihoods compare only where these are equal."""

    lags: int
    n_components: int | None

    def __str__(self) -> str:
        return f"{self.lags} lags" + (f", {self.n_components} components" if self.n_components else "")

    def count(self, n_channels: int) -> int:
        """The number of components, unless the data have fewer directions."""
        width = 2 * self.lags + 1
        # Twice the channels is the usual choice, which for a few channels would keep only the slowest frequencies.
        return min(self.n_components or max(2 * n_channels, 2 * width), n_channels * width)

    def check(self, n_channels: int) -> None:
        if (self.n_components or 0) > (size := n_channels * (2 * self.lags + 1)):
            raise InputError(
                f"n_components is {self.n_components}, but {n_channels} channels with {self.lags} lags on each side "
                f"give only {size} values."
            )


class Embedding(NamedTuple):
    """The whitened principal components of windows of standardised channels."""

    channels: list[str]
    lags: int
    offset: np.ndarray
    scale: np.ndarray
    directions: np.ndarray  # (channel * lag, component), orthonormal
    variances: np.ndarray  # (component,)
    rest: float  # the mean variance of the other directions

    @classmethod
    def learned(cls, trials: Trials, scaling: Scaling, lags: int, n_components: int) -> "Embedding":
        """There are fewer components than asked for if the windows have fewer directions."""
        size = trials.n_channels * (2 * lags + 1)
        check_count("n_components", n_components)
        Delays(lags, n_components).check(trials.n_channels)
        check_long_enough(trials, lags)
        check_memory(f"Components of {size:,} values in a window", 40 * size**2, "Use fewer channels or lags")
        step = max(int(trials.lengths.sum()) // max(_ENOUGH_WINDOWS[0], _ENOUGH_WINDOWS[1] * size), 1)
        products, pairs = np.zeros((2, size, size))
        for array in trials.arrays:
            for block in _windows(array, lags, scaling, step, edges=False):
                missing = np.isnan(block)
                seen = 1.0 - missing if missing.any() else np.full((1, 1), np.sqrt(len(block)))
                block[missing] = 0
                products += block.T @ block
                pairs += seen.T @ seen
        covariance = products / np.maximum(pairs, 1)
        variances, directions = scipy.linalg.eigh(covariance, subset_by_index=(size - n_components, size - 1))
        if not variances[-1] > 0:
            raise InputError(
                f"No window of {2 * lags + 1} samples holds a signal that varies, so none can be embedded."
            )
        kept = np.flatnonzero(variances > _EMPTY * variances[-1])[::-1]
        variances, directions = variances[kept], directions[:, kept]
        # An eigenvector's sign is arbitrary, and round-off must not choose it.
        signs = np.where(np.sqrt(np.arange(1, size + 1)) @ directions < 0, -1, 1)
        # In the memory order of a saved copy, so that a replay gives the same bits.
        directions = np.ascontiguousarray(directions * signs)
        rest = max((np.trace(covariance) - variances.sum()) / max(size - len(kept), 1), 1e-3 * variances[-1])
        return cls(list(trials.channels), lags, scaling.offset, scaling.scale, directions, variances, float(rest))

    @classmethod
    def restored(cls, content: Any) -> "Embedding":
        """From the list or table that it was saved as."""
        try:
            channels, lags, *arrays, rest = cls(**content) if isinstance(content, Mapping) else cls(*content)
            return cls(list(channels), lags, *(np.asarray(array, float) for array in arrays), rest)  # type: ignore[call-arg,arg-type]
        except (TypeError, ValueError):
            raise InputError("learned must be what an earlier time_delay step recorded.") from None

    @property
    def names(self) -> list[str]:
        return [f"{_PREFIX}{index}" for index in range(len(self.variances))]

    def apply(self, trials: Trials) -> Trials:
        """The components at each sample. They are missing where the window lacks a whole sample, as at the edges."""
        scaling = Scaling(self.offset, self.scale)
        stream = (self._components(block) for array in trials.arrays for block in _windows(array, self.lags, scaling))
        data = gather(trials, "Embedding", stream, n_channels=len(self.variances))
        return trials.replace(data=data, channels=self.names, unit=None, channel_types=None)

    def of_window(self, window: np.ndarray) -> np.ndarray:
        """The components of one `(2 * lags + 1, channel)` in the user's units."""
        return self._components(Scaling(self.offset, self.scale).standardise(window).T.reshape(1, -1))[0]

    def _components(self, windows: np.ndarray) -> np.ndarray:
        missing = np.isnan(windows)
        blank = missing.reshape(len(windows), len(self.channels), -1).all(1).any(1)
        windows[missing] = 0
        scores = windows @ self.directions
        if (partial := np.flatnonzero(missing.any(1) & ~blank)).size:
            patterns, members = np.unique(np.packbits(missing[partial], axis=1), axis=0, return_inverse=True)
            for rows in (partial[members == index] for index in range(len(patterns))):
                scores[rows] = self._completed(scores[rows], missing[rows[0]])
        scores[blank] = np.nan
        return scores / np.sqrt(self.variances)

    def _completed(self, scores: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """Add the share of the missing values, at their expectation under probabilistic PCA."""
        lost = self.directions[missing].T @ self.directions[missing]
        signal = np.maximum(self.variances - self.rest, 1e-3 * self.rest)
        return scores + scores @ np.linalg.solve(np.diag(1 + self.rest / signal) - lost, lost)


def check_long_enough(trials: Trials, lags: int) -> None:
    if trials.lengths.max() <= 2 * lags:
        raise InputError(
            f"With {lags} lags on each side a window has {2 * lags + 1} samples, but the longest trial has "
            f"{trials.lengths.max()}. Use fewer lags or longer trials."
        )


def _windows(
    array: np.ndarray, lags: int, scaling: Scaling | None = None, step: int = 1, *, edges: bool = True
) -> Blocks:
    """Fresh `(samples, channel * lag)`. A window that reaches past an edge is all NaN, or without `edges` left out."""
    width = array.shape[1] * (2 * lags + 1)
    inner = max(len(array) - 2 * lags, 0)

    def blank(count: int) -> Iterator[np.ndarray]:
        if edges and count:
            yield np.full((count, width), np.nan)

    yield from blank(before := min(lags, len(array)))
    rows = max(_VALUES_IN_A_BLOCK // width, 1) * step
    for start in range(0, inner, rows):
        piece = np.asarray(array[start : start + rows + 2 * lags], float)
        piece = piece if scaling is None else scaling.standardise(piece)
        windows = np.lib.stride_tricks.sliding_window_view(piece, 2 * lags + 1, axis=0)[::step]
        yield np.array(windows, order="C").reshape(-1, width)
        release(array)
    yield from blank(len(array) - before - inner)

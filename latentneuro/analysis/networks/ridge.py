"""Kernel-weighted ridge regression of each sample on an earlier one, for a batch of windows (Newman 2016, 1.2.4.2)."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...data.trials import in_samples
from ...errors import check_number
from ..arrays import reciprocal

# Past this condition number, a product with the inverse loses digits that a pivoted solve keeps.
_WELL_CONDITIONED = 1e5
_SMALLEST_BLOCK = 13
# Centring a flat stretch leaves rounding error of about this size, relative to its level.
_FLAT = 1e-13


class Side(NamedTuple):
    """The sources or the targets of a batch of windows."""

    values: np.ndarray  # (windows, samples, channels): standardised, and times the root of each sample's weight
    centre: np.ndarray  # (windows, 1, channels)
    scale: np.ndarray  # (windows, 1, channels); zero for a channel that is flat in the window


@dataclass(frozen=True)
class Ridge:
    """The estimator's settings, in samples."""

    window: int
    lag: int
    width: float
    penalty: float
    standardise: bool

    @classmethod
    def from_seconds(
        cls,
        sfreq: float | None,
        window: float,
        lag: float | None,
        width: float | None,
        penalty: float,
        standardise: bool,
    ) -> "Ridge":
        check_number("penalty", penalty, above=0)
        length = in_samples("window", window, sfreq, least=3)
        width = window / 2 if width is None else width
        check_number("width", width, above=0)
        delay = 1 if lag is None else in_samples("lag", lag, sfreq)
        return cls(length, delay, width * (sfreq or 1), penalty, standardise)

    @property
    def span(self) -> int:
        """The samples that one window reads: its targets and the sources before them."""
        return self.window + self.lag

    @cached_property
    def kernel(self) -> np.ndarray:
        """The weight of each sample of a window, oldest first."""
        return np.exp(-((np.arange(self.window)[::-1] / self.width) ** 2))

    def weights(self, signal: np.ndarray, step: int, absent: np.ndarray) -> np.ndarray:
        """`(windows, target, source)` for every `step`-th window of a `(time, channels)` signal.

        Entries are NaN for the `absent` channels, and for a window with too few complete samples.
        """
        sources, targets, usable = self.sides(signal, step, absent)
        weights = solve_ridge(sources.values, targets.values, self.penalty)
        weights[~usable] = weights[:, absent] = weights[:, :, absent] = np.nan
        return weights

    def sides(self, signal: np.ndarray, step: int, absent: np.ndarray) -> tuple[Side, Side, np.ndarray]:
        """Each window's sources and targets, and whether it has enough pairs of complete samples to regress."""
        missing = np.isnan(signal)
        complete = ~missing[:, ~absent].any(axis=1)
        paired = sliding_window_view(complete[: -self.lag] & complete[self.lag :], self.window)[::step]
        share = paired * self.kernel
        usable = (share > 0).sum(axis=1) >= 3
        share = share / np.where(usable, share.sum(axis=1), np.inf)[:, None]
        spans = sliding_window_view(np.where(missing, 0.0, signal).astype(float, copy=False), self.span, axis=0)
        spans = spans[::step].mT
        return self._side(spans[:, : self.window], share), self._side(spans[:, self.lag :], share), usable

    def _side(self, windows: np.ndarray, share: np.ndarray) -> Side:
        root = np.sqrt(share)[:, :, None]
        if not self.standardise:
            return Side(windows * root, np.zeros_like(windows[:, :1]), np.ones_like(windows[:, :1]))
        centre = share[:, None] @ windows
        values = windows - centre
        values *= root
        scale = np.sqrt(np.einsum("wsc,wsc->wc", values, values))[:, None]
        scale[scale <= _FLAT * np.abs(centre)] = 0
        values *= reciprocal(scale)
        return Side(values, centre, scale)


def solve_ridge(sources: np.ndarray, targets: np.ndarray, penalty: float) -> np.ndarray:
    """The `(windows, target, source)` that minimises |targets - sources W'|² + penalty |W|² in each window."""
    if sources.shape[1] < sources.shape[2]:
        return _divide(targets.mT, sources @ sources.mT, penalty) @ sources
    # By halves: a quarter of the Gram matrix need not be computed, and BLAS skips the packing of smaller products.
    half = sources.shape[2] // 2
    cross, gram = np.empty((2, len(sources), sources.shape[2], sources.shape[2]))
    np.matmul(targets.mT[:, :half], sources, out=cross[:, :half])
    np.matmul(targets.mT[:, half:], sources, out=cross[:, half:])
    np.matmul(sources.mT[:, :half], sources, out=gram[:, :half])
    np.matmul(sources.mT[:, half:], sources[:, :, half:], out=gram[:, half:, half:])
    gram[:, half:, :half] = gram[:, :half, half:].mT
    return _divide(cross, gram, penalty)


def _divide(left: np.ndarray, gram: np.ndarray, penalty: float) -> np.ndarray:
    """left (gram + penalty I)⁻¹."""
    diagonal = np.einsum("wii->wi", gram)
    largest_eigenvalue_bound = diagonal.sum(axis=1).max()
    # A penalty below rounding error would leave common-average data exactly singular.
    diagonal += np.maximum(penalty, np.finfo(float).eps * diagonal.sum(axis=1, keepdims=True))
    if largest_eigenvalue_bound > _WELL_CONDITIONED * penalty:
        return np.linalg.solve(gram, left.mT).mT
    return left @ _inverse(gram)


def _inverse(matrices: np.ndarray) -> np.ndarray:
    """Invert definite matrices by halves, so that the work is matrix products: at this size LAPACK's is not."""
    if matrices.shape[-1] <= _SMALLEST_BLOCK:
        return np.linalg.inv(matrices)
    half = matrices.shape[-1] // 2
    upper = _inverse(matrices[:, :half, :half])
    regression = upper @ matrices[:, :half, half:]
    lower = _inverse(matrices[:, half:, half:] - matrices[:, half:, :half] @ regression)
    corner = -regression @ lower
    inverse = np.empty_like(matrices)
    inverse[:, :half, :half] = upper - corner @ regression.mT
    inverse[:, :half, half:] = corner
    inverse[:, half:, :half] = corner.mT
    inverse[:, half:, half:] = lower
    return inverse

"""Steps work on a stream of blocks of rows, so that a recording on disk is never in memory as a whole."""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from .._support.progress import progress_bar
from ..data.chunks import pieces, release, spill
from ..data.trials import Trials

Blocks = Iterator[np.ndarray]
LARGE = 2**24  # values; more than this get a progress bar, and stay on disk if they came from there
BLOCK = 2**23  # values filtered at a time, apart from the margins
_VALUES_IN_CACHE = 2**18


def blocks(*arrays: np.ndarray) -> Blocks:
    """The rows of the arrays in order, as float64. Blocks may be views: do not write to them."""
    for array in arrays:
        for _, piece in pieces(array):
            yield np.asarray(piece, dtype=np.float64)


def overlapping(array: np.ndarray, margin: int, multiple: int = 1) -> Iterator[tuple[np.ndarray, int, int]]:
    """Yield `(block, start, stop)`: `block[start:stop]` is the next stretch, and the rest is its context.

    Every block and stretch begins at a multiple of `multiple` in the array.
    """
    margin = -(-margin // multiple) * multiple
    rows = -(-max(BLOCK // array.shape[1], margin, 1) // multiple) * multiple
    for start in range(0, len(array), rows):
        first, stop = max(start - margin, 0), min(start + rows, len(array))
        yield array[first : stop + margin], start - first, stop - first
        release(array)


def along_time(block: np.ndarray, work: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Run `work` on a few gapless `(channels, time)` at a time, which bounds the copies that a filter makes."""
    width = max(1, _VALUES_IN_CACHE // len(block))
    signals = np.empty(block.shape[::-1])
    # Transposing a short stretch at a time stays in the cache, and is several times faster than all at once.
    for start in range(0, len(block), 256):
        signals[:, start : start + 256] = block[start : start + 256].T
    return np.concatenate([work(_bridged(signals[at : at + width])) for at in range(0, len(signals), width)]).T


def filtered(array: np.ndarray, work: Callable[[np.ndarray], np.ndarray], margin: int) -> Blocks:
    """Filter one trial, where `work` looks at most `margin` samples either way. Missing samples stay missing."""
    for block, start, stop in overlapping(array, margin):
        result = along_time(block, work)[start:stop]
        if (missing := np.isnan(block[start:stop])).any():
            result[missing] = np.nan
        yield result


def gather(
    trials: Trials,
    description: str,
    stream: Iterable[np.ndarray],
    lengths: Sequence[int] | None = None,
    n_channels: int | None = None,
) -> list[np.ndarray]:
    """Cut a stream made from `trials` into one array for each trial. The shapes default to those of `trials`."""
    ends = np.cumsum(trials.lengths if lengths is None else lengths)
    shape = (int(ends[-1]), n_channels or trials.n_channels)
    on_disk = shape[0] * shape[1] > LARGE and any(isinstance(array, np.memmap) for array in trials.arrays)
    counted = with_progress(trials, description, stream, shape[0])
    if on_disk:
        # One file for all trials, since every map holds a file descriptor.
        return np.split(spill(counted, shape), ends[:-1])
    whole, row = np.empty(shape), 0
    for block in counted:
        whole[row : row + len(block)] = block
        row += len(block)
    return np.split(whole, ends[:-1])


def mapped(
    trials: Trials, description: str, work: Callable[[np.ndarray], np.ndarray], n_channels: int | None = None
) -> list[np.ndarray]:
    """The result of work that treats each sample by itself."""
    return gather(trials, description, map(work, blocks(*trials.arrays)), n_channels=n_channels)


def with_progress(trials: Trials, description: str, stream: Iterable[np.ndarray], rows: int) -> Blocks:
    """Pass on a stream of `rows` rows, with a progress bar if the trials are large."""
    with progress_bar(description, rows, show=int(trials.lengths.sum()) * trials.n_channels > LARGE) as advance:
        for block in stream:
            yield block
            advance(len(block))


def mean_of(stream: Iterable[np.ndarray]) -> np.ndarray:
    """Each channel's mean over the samples that were seen."""
    total, seen = np.zeros(1), np.zeros(1)
    for block in stream:
        total, seen = total + np.nansum(block, axis=0), seen + (~np.isnan(block)).sum(axis=0)
    return ratio(total, seen)


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """`top / bottom`, which is missing where `bottom` is zero."""
    return top / np.where(bottom == 0, np.nan, bottom)


def _bridged(signals: np.ndarray) -> np.ndarray:
    """Join the ends of each gap with a line, in place, so that a filter neither spreads it nor rings at a jump."""
    missing = np.isnan(signals)
    for row in np.flatnonzero(missing.any(axis=1)):
        gaps, seen = np.flatnonzero(missing[row]), np.flatnonzero(~missing[row])
        signals[row, gaps] = np.interp(gaps, seen, signals[row, seen]) if seen.size else 0.0
    return signals

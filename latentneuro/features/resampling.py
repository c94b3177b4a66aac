"""Changing the sampling rate."""

from fractions import Fraction

import numpy as np
import scipy

from ..data.convert import as_trials
from ..data.trials import Trials
from ..errors import InputError, check_number
from .steps import rate_of, recorded
from .streaming import Blocks, along_time, gather, overlapping

_LOBES = 10
_LARGEST_FACTOR = 100_000


def resample(trials: Trials, sfreq: float) -> Trials:
    """Resample with a polyphase anti-aliasing filter. The first sample keeps its time.

    A new sample is missing where the nearest old one is. `inputs` are averaged or held, so that they do not ring.
    """
    trials = as_trials(trials)
    old = rate_of(trials)
    check_number("sfreq", sfreq, above=0)
    small = Fraction(min(sfreq, old) / max(sfreq, old)).limit_denominator(_LARGEST_FACTOR)
    if max(sfreq, old) / min(sfreq, old) > _LARGEST_FACTOR:
        raise InputError(f"{old:g} Hz and {sfreq:g} Hz are too far apart for one step. Resample twice.")
    up, down = (small if sfreq < old else 1 / small).as_integer_ratio()
    if up == down:
        return recorded(trials, "resample", {"sfreq": sfreq})
    lengths = [-(-len(array) * up // down) for array in trials.arrays]
    kernel = _kernel(up, down)
    stream = (block for array in trials.arrays for block in _resampled(array, up, down, kernel))
    inputs = trials.inputs and [_held(array, up, down) for array in trials.inputs]
    data = gather(trials, "Resampling", stream, lengths)
    return recorded(trials, "resample", {"sfreq": sfreq}, data=data, inputs=inputs, sfreq=old * up / down)


def _kernel(up: int, down: int) -> np.ndarray:
    """SciPy's default low-pass, with each phase scaled to pass a constant exactly. An offset would become ripple."""
    kernel = scipy.signal.firwin(2 * _LOBES * max(up, down) + 1, 1 / max(up, down), window=("kaiser", 5.0))
    phase = np.arange(len(kernel)) % up
    return kernel / (up * np.bincount(phase, kernel)[phase])


def _resampled(array: np.ndarray, up: int, down: int, kernel: np.ndarray) -> Blocks:
    def work(signals: np.ndarray) -> np.ndarray:
        return scipy.signal.resample_poly(signals, up, down, axis=1, window=kernel, padtype="edge")

    for block, start, stop in overlapping(array, len(kernel) // (2 * up) + 1, multiple=down):
        samples = np.arange(start * up // down, -(-stop * up // down))
        nearest = np.minimum((2 * samples * down + up) // (2 * up), len(block) - 1)
        yield np.where(np.isnan(block[nearest]), np.nan, along_time(block, work)[samples])


def _held(inputs: np.ndarray, up: int, down: int) -> np.ndarray:
    starts = np.arange(-(-len(inputs) * up // down)) * down // up
    sizes = np.maximum(np.diff(starts, append=len(inputs)), 1)
    return np.add.reduceat(inputs, starts, dtype=np.float64) / sizes[:, None]

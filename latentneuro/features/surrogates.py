"""Surrogate data: the spectra, cross-spectra and amplitudes of a recording, and nothing else of it."""

import numpy as np
import scipy

from ..data.trials import Trials

_ROUNDS = 10


def surrogate(trials: Trials, rng: np.random.Generator) -> Trials:
    """Each trial with new phases, the same for all channels, and with its own values in a new order.

    It is the multivariate iterated amplitude-adjusted Fourier transform (Schreiber and Schmitz 2000). The samples'
    distances from the centre are kept too, so that tails which are heavy in all channels at once stay so.
    """
    filled = [_filled(np.array(array, float)) for array in trials.arrays]
    covariance = sum(np.atleast_2d(np.cov(x.T, bias=True)) * len(x) for x in filled) / trials.lengths.sum()
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    variances, directions = np.linalg.eigh(covariance / scale / scale[:, None])
    white = directions / np.sqrt(np.maximum(variances, 1e-8)) / scale[:, None]
    pairs = zip(trials.arrays, filled, strict=True)
    return trials.replace(data=[_like(x, np.isnan(given), white, rng) for given, x in pairs])


def _like(x: np.ndarray, missing: np.ndarray, white: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    centre = x.mean(0)
    spectrum, values = scipy.fft.rfft(x - centre, axis=0), np.sort(x, axis=0)
    radii, template = np.sort(np.linalg.norm((x - centre) @ white, axis=1)), spectrum @ white
    turns = np.exp(2j * np.pi * rng.random(len(spectrum)))
    for _ in range(_ROUNDS):
        if len(x) % 2 == 0:
            turns[-1] = np.where(turns[-1].real < 0, -1, 1)
        new = scipy.fft.irfft(spectrum * turns[:, None], len(x), axis=0)
        own = np.linalg.norm(new @ white, axis=1)
        new *= (_ranked_like(own, radii) / np.maximum(own, 1e-300))[:, None]
        new = _ranked_like(new, values)
        # The one turn at each frequency that brings the original closest to this.
        turns = np.exp(1j * np.angle((scipy.fft.rfft(new @ white, axis=0) * template.conj()).sum(1)))
    return np.where(missing, np.nan, new)


def _ranked_like(order: np.ndarray, ascending: np.ndarray) -> np.ndarray:
    arranged = np.empty_like(ascending)
    np.put_along_axis(arranged, np.argsort(order, axis=0), ascending, axis=0)
    return arranged


def _filled(x: np.ndarray) -> np.ndarray:
    """Each gap at the nearest value that was seen, so that counts stay counts."""
    for channel in np.flatnonzero(np.isnan(x).any(0)):
        seen = np.flatnonzero(~np.isnan(x[:, channel]))
        nearest = np.interp(np.arange(len(x)), seen, np.arange(len(seen))).round().astype(int) if len(seen) else None
        x[:, channel] = 0 if nearest is None else x[seen[nearest], channel]
    return x

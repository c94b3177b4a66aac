"""Starts for the models with one readout: guess the latents, then fit everything else to them."""

import numpy as np

from ...data.dataset import Excerpt
from ...data.trials import Trials
from ...errors import InputError
from ..base import Values
from ..mvar import ridge

_ITERATIONS = 30
_LEAST_NOISE = 0.01
_CLIP = 8.0  # standard deviations; an artefact would take a factor for itself
_WIDEST_WINDOW = 300  # values
_LONGEST_WINDOW = 8  # samples
_LAGS = np.array([1, 2, 3, 4, 6, 8, 11, 16, 23, 32])
_TIMESCALES = np.geomspace(0.5, 60, 50)


def check_n_latents(n_latents: int, trials: Trials) -> None:
    if n_latents > trials.n_channels:
        raise InputError(
            f"n_latents is {n_latents}, but the data have {trials.n_channels} channels. Use no more than that."
        )


def leading_loadings(covariances: np.ndarray, n_factors: int, least: float = 0.0) -> np.ndarray:
    """Probabilistic PCA's loadings for each covariance: the leading directions, less the variance of the rest."""
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(covariances))
    rest = values[..., min(n_factors, values.shape[-1] - 1) :].mean(-1, keepdims=True)
    # Loadings of zero are a fixed point of EM, so even a weak direction starts with some weight.
    strengths = np.maximum(values - rest, 0.1 * np.abs(values) + least)
    return (vectors * np.sqrt(strengths)[..., None, :])[..., :n_factors]


def principal_loadings(covariance: np.ndarray, n_factors: int) -> Values:
    """Loadings along the leading principal directions, and what they leave of each channel's variance."""
    loadings = _with_fixed_signs(leading_loadings(covariance, n_factors, 1e-4))
    return {"loadings": loadings, "noise": np.maximum(covariance.diagonal() - (loadings**2).sum(1), _LEAST_NOISE)}


def factor_analysis(excerpt: Excerpt, n_factors: int) -> tuple[Values, np.ndarray]:
    """The loadings, means and noise, and each sample's expected factors given its seen channels."""
    x, eye = np.clip(excerpt.x, -_CLIP, _CLIP), np.eye(n_factors)
    covariance = seen_covariance(x, excerpt.seen)
    loadings, noise = principal_loadings(covariance, n_factors).values()
    for _ in range(_ITERATIONS):
        spread = np.linalg.inv(eye + loadings.T @ (loadings / noise[:, None]))
        reader = (loadings / noise[:, None]) @ spread
        cross = covariance @ reader
        loadings = np.linalg.solve(spread + reader.T @ cross, cross.T).T
        noise = np.maximum(covariance.diagonal() - (loadings * cross).sum(1), _LEAST_NOISE)
    weighted = loadings / noise[:, None]
    precisions = eye + np.tensordot(excerpt.seen, weighted[:, :, None] * loadings[:, None], 1)
    factors = np.linalg.solve(precisions, (x @ weighted)[..., None])[..., 0]
    return {"loadings": loadings, "means": np.zeros(len(noise)), "noise": noise}, factors


def seen_covariance(x: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The second moments of each pair of channels where both are seen. `x` is zero elsewhere."""
    if seen.all():
        return x.T @ x / len(x)
    counts = seen.astype(float)
    values, vectors = np.linalg.eigh(x.T @ x / np.maximum(counts.T @ counts, 1))
    # Moments from different samples need not make a covariance.
    return (vectors * np.maximum(values, 0)) @ vectors.T


def guessed_starts(excerpt: Excerpt, n_latents: int, rng: np.random.Generator, count: int) -> list[Values]:
    """From the directions that the past predicts best, then principal components, then random mixtures of these."""
    n_channels = excerpt.x.shape[1]
    shortest = -(-n_latents // n_channels)
    length = max(shortest, min(_WIDEST_WINDOW // n_channels, _LONGEST_WINDOW))
    future, past = (_window(excerpt, shifts) for shifts in (range(length), range(-length, 0)))
    # Subspace identification. The covariance ranks the directions where trials are too short to have a past.
    guesses = [future @ _leading(future.T @ (past @ (past.T @ future) / len(past) + 1e-6 * future), n_latents)]
    if count > 1:
        present = future[:, : shortest * n_channels]
        components = present @ _leading(present.T @ present, 2 * n_latents)
        guesses.append(components[:, :n_latents])
        guesses += [components @ rng.normal(size=(components.shape[1], n_latents)) for _ in range(count - 2)]
    return [_fitted_to(_white(guess, rng), excerpt) for guess in guesses]


def _window(excerpt: Excerpt, shifts: range) -> np.ndarray:
    """The samples at these distances from each one, side by side; zero beyond the ends of its stretch."""
    stretch, rows = np.cumsum(excerpt.first), np.arange(len(excerpt.x))[:, None] + np.array(shifts)
    inside = np.clip(rows, 0, len(stretch) - 1)
    return (excerpt.x[inside] * ((rows == inside) & (stretch[inside] == stretch[:, None]))[..., None]).reshape(
        len(rows), -1
    )


def _leading(symmetric: np.ndarray, count: int) -> np.ndarray:
    return _with_fixed_signs(np.linalg.eigh(symmetric)[1][:, ::-1][:, :count])


def _with_fixed_signs(vectors: np.ndarray) -> np.ndarray:
    """Round-off decides an eigenvector's sign, and the data's units must not."""
    return vectors * np.sign(np.cos(np.arange(len(vectors))) @ vectors)


def _white(latents: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Uncorrelated, with unit variance. A little noise gives even constant data as many dimensions as are asked for."""
    latents = latents + 1e-3 * (latents.std() or 1) * rng.normal(size=latents.shape)
    covariance = latents.T @ latents / len(latents)
    root = np.linalg.cholesky(covariance + 1e-9 * covariance.trace() * np.eye(len(covariance)))
    return np.linalg.solve(root, latents.T).T


def _fitted_to(z: np.ndarray, excerpt: Excerpt) -> Values:
    eye, later = np.eye(z.shape[1]), np.flatnonzero(~excerpt.first)
    dynamics = ridge(z[later - 1], z[later]).T
    shocks = z[later] - z[later - 1] @ dynamics.T
    count = excerpt.seen.sum(0) + 1
    loadings = excerpt.x.T @ z / count[:, None]
    squares = np.square((excerpt.x - z @ loadings.T) * excerpt.seen).sum(0)
    return {
        "initial_mean": np.zeros(len(eye)),
        "initial_covariance": eye,
        "dynamics": dynamics,
        "dynamics_noise": (shocks.T @ shocks + eye) / (len(later) + 1),
        "loadings": loadings,
        "means": np.zeros(len(loadings)),
        "noise": np.maximum(squares / count, 0.05),
    }


def separated_start(excerpt: Excerpt, n_latents: int) -> Values:
    """EM turns loadings very slowly. Independent factors are uncorrelated at every lag, which gives the turn."""
    values, factors = factor_analysis(excerpt, n_latents)
    eye = np.eye(n_latents)
    precision = values["loadings"].T @ (values["loadings"] / values["noise"][:, None])
    # Expected factors are shrunk towards zero, and so are their lagged covariances.
    factors = factors @ np.linalg.solve(precision + 0.05 * eye, precision + eye)
    stretch, lagged = np.cumsum(excerpt.first), []
    for lag in _LAGS:
        later = lag + np.flatnonzero(stretch[lag:] == stretch[:-lag])
        cross = factors[later].T @ factors[later - lag] / max(len(later), 1)
        lagged.append((cross + cross.T) / 2)
    rotation = np.linalg.eigh(sum(lagged[:6]) + 1e-6 * np.diag(np.arange(n_latents)))[1]
    correlations = np.einsum("ia,lij,ja->al", rotation, np.array(lagged), rotation)
    misfit = np.square(correlations[:, None] - np.exp(-np.square(_LAGS / _TIMESCALES[:, None]) / 2)) @ (1 / _LAGS)
    return values | {"loadings": values["loadings"] @ rotation, "timescales": _TIMESCALES[misfit.argmin(1)]}

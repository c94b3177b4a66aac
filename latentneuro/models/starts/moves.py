"""Changes to a fitted labelling that EM cannot make by itself: one state is merged away, and put to use elsewhere."""

from collections.abc import Sequence

import numpy as np

_SHARES = 0.08, 0.4  # of an average state's samples, in the stretch that seeds a new one
_PIECES = 8  # at least, that a state is dealt in


def moved(
    probabilities: np.ndarray, first: np.ndarray, others: Sequence[np.ndarray], rng: np.random.Generator
) -> np.ndarray:
    """New labels, from a fit's `(rows, state)` probabilities.

    A random state gives its samples to the next likeliest. It then takes half of another state's visits, or one
    stretch of time, or the samples of one state in `others`, the labellings of other fits.
    """
    n_rows, n_states = probabilities.shape
    freed, other = rng.permutation(n_states)[:2]
    rest = np.log(probabilities + 1e-300).round(3)
    rest[:, freed] = -np.inf
    labels = rest.argmax(1)
    kind = rng.integers(3 if others else 2)
    if kind == 0:
        own = np.flatnonzero(labels == other)
        begins = first[own] | (np.diff(own, prepend=-2) > 1)
        begins[:: max(len(own) // _PIECES, 1)] = True
        taken = own[np.take(rng.random(n_rows), own[begins])[np.cumsum(begins) - 1] < 0.5]
    elif kind == 1:
        length = int(np.ceil(n_rows / n_states * rng.uniform(*_SHARES)))
        taken = rng.integers(n_rows - length + 1) + np.arange(length)
    else:
        taken = np.flatnonzero(others[int(rng.integers(len(others)))] == other)
    labels[taken] = freed
    return labels

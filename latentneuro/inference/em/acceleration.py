"""Jumping ahead along EM's path, by squared extrapolation (SQUAREM; Varadhan and Roland 2008)."""

from collections.abc import Mapping, Sequence

import numpy as np

from ...models.base import Values
from ...models.parameters import Covariance, Normal, Parameter, Simplex

_LEAST_PROBABILITY = 1e-12  # EM takes long to raise one that a jump has left near zero


def extrapolated(path: Sequence[Values], free: Mapping[str, Parameter], longest: float) -> tuple[Values, float]:
    """Where three successive iterates are heading, and the step length, which at 1 gives the last of them.

    The result may be invalid, as a covariance that is not definite is. The caller must check the objective there.
    """
    in_logs = {
        name: not isinstance(kind, Normal | Covariance) and all((each[name] >= 0).all() for each in path)
        for name, kind in free.items()
    }
    terms = {}
    for name in free:
        values = np.array([each[name] for each in path], np.float64)
        first, second, third = np.log(np.maximum(values, 1e-300)) if in_logs[name] else values
        terms[name] = first, second - first, third - 2 * second + first
    # The logs of vanishing probabilities fall for ever, and would set the pace for everything else.
    paced = [name for name, kind in free.items() if not isinstance(kind, Simplex)]
    speed, bend = (sum(np.square(terms[name][part]).sum() for name in paced) for part in (1, 2))
    # Few lengths are allowed, so that round-off, such as another unit's, does not grow from jump to jump.
    length = min(2 ** (np.floor(np.log2(max(speed / max(bend, 1e-300), 1))) / 2), longest)
    ahead = dict(path[-1])
    with np.errstate(all="ignore"):
        for name, (start, slope, curve) in terms.items():
            value = start + 2 * length * slope + length**2 * curve
            if isinstance(free[name], Simplex):
                value = (np.exp(value - value.max(-1, keepdims=True)) + _LEAST_PROBABILITY) * (ahead[name] > 0)
                value /= value.sum(-1, keepdims=True)
            elif in_logs[name]:
                value = np.exp(value)
            ahead[name] = value.astype(ahead[name].dtype)
    return ahead, float(length)

"""Parameters for all the channels of rank-deficient data, from those for the kept channels, and back.

Both are in standardised units. Each parameter's `units` say how it changes: a mean or loading like the channel itself,
a weight on a channel inversely, and a variance by the squares.
"""

from collections.abc import Mapping

import numpy as np

from ..data.subspace import Subspace
from .base import Values
from .parameters import Covariance, Parameter


def follows_channels(declared: Mapping[str, Parameter]) -> bool:
    """Whether the declarations say how every axis over channels changes."""
    powers = [kind.units.get(axis) for kind in declared.values() for axis in kind.axes if axis.endswith("channel")]
    return set(powers) <= {1, -1, 2} and any(kind.units for kind in declared.values())


def for_all_channels(params: Values, declared: Mapping[str, Parameter], subspace: Subspace) -> Values:
    """Extra leading axes, such as draws, pass through."""
    maps = {1: subspace.mixing, 2: subspace.mixing**2, -1: subspace.unmixing.T}
    found = _mapped(params, declared, maps)
    for name in found:
        if isinstance(declared[name], Covariance) and len(declared[name].units) == 2:
            found[name] = found[name] + np.diag(subspace.residual)
    return found


def for_kept_channels(params: Values, declared: Mapping[str, Parameter], subspace: Subspace) -> Values:
    variances = np.linalg.solve(subspace.mixing[subspace.kept] ** 2, np.eye(len(subspace.channels))[subspace.kept])
    found = _mapped(params, declared, {1: subspace.reading, 2: variances, -1: subspace.mixing.T})
    return {name: np.abs(value) if 2 in declared[name].units.values() else value for name, value in found.items()}


def _mapped(params: Values, declared: Mapping[str, Parameter], maps: Mapping[int, np.ndarray]) -> Values:
    found = {}
    for name in (name for name in declared if name in params):
        value, kind = np.asarray(params[name]), declared[name]
        for place, axis in enumerate(kind.axes, -len(kind.axes)):
            if axis in kind.units:
                value = np.moveaxis(np.moveaxis(value, place, -1) @ maps[kind.units[axis]].T, -1, place)
        found[name] = value
    return found

"""Whether independent runs that fit about equally well give the same states."""

from collections.abc import Callable, Sequence

import numpy as np

from ...errors import Notice
from .batches import Restart

_SAME_OPTIMUM = 0.5  # nats
STABLE = 0.8


def shared_samples(states: np.ndarray, other: np.ndarray) -> float:
    """The share of samples in corresponding states, under the best pairing of the states."""
    from scipy.optimize import linear_sum_assignment

    counts = np.zeros((states.max() + 1, other.max() + 1))
    np.add.at(counts, (states, other), 1)
    return float(counts[linear_sum_assignment(counts, maximize=True)].sum() / len(states))


def agreement(
    best: Restart, others: Sequence[Restart], states: Callable[[Restart], np.ndarray], n_samples: int
) -> tuple[float | None, list[Notice]]:
    """The least agreement of the best run with a good one, and a warning if that is low.

    The runner-up counts as good, since a best that nothing else reaches may be luck. So does any run that is behind by
    less than chance would explain: each sample on which two fits differ moves their difference by about a nat.
    """
    others = sorted((run for run in others if np.isfinite(run.objective)), key=lambda run: -run.objective)
    if not others:
        return None, []
    lowest, behind = 1.0, 0.0
    for place, run in enumerate(others):
        gap = best.objective - run.objective
        if gap < min(_SAME_OPTIMUM, 1e-4 * n_samples) or (place and gap > 2 * np.sqrt(n_samples)):
            continue
        share = shared_samples(states(best), states(run))
        if share < lowest and (not place or gap < 2 * np.sqrt((1 - share) * n_samples)):
            lowest, behind = share, max(gap, 0)
    if lowest >= STABLE:
        return lowest, []
    text = (
        f"The states are not stable: an independent run, {behind:,.1f} nats behind, agrees with this fit on "
        f"{lowest:.0%} of samples. Another seed may give other states, so report only what holds for several seeds, "
        "or try fewer states."
    )
    return lowest, [Notice(text, "unstable")]

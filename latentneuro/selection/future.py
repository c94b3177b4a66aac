"""Scoring a continuous recording by predicting blocks from what came before them."""

import numpy as np
from scipy.special import logsumexp

from .._support.progress import Advance
from ..data.batch import Capacity
from ..data.trials import Trials
from ..inference.bayes.engine import BayesianEngine
from ..inference.problem import Problem
from ..models.base import Model
from .folds import Fold
from .scoring import Scores, make_splits, score

_BLOCKS_IN_A_FOLD = 5  # enough units for a standard error, while each stays long
_SHORTEST_BLOCK = 10


class FutureBlocks:
    """The second half of each trial, in `n_folds` stretches of blocks. A stretch is scored by a fit to all before it.

    The filter enters a block from the block before, so that a block's first samples have a past.
    """

    def __init__(self, trials: Trials, n_folds: int) -> None:
        each = int(np.clip(trials.lengths.min() // (2 * n_folds * _SHORTEST_BLOCK), 1, _BLOCKS_IN_A_FOLD))
        n_blocks, indices = 2 * n_folds * each, range(len(trials))
        spans: list[tuple[int, int, int]] = []
        folds = []
        for origin in range(n_blocks // 2, n_blocks, each):
            blocks = [(trial, block) for trial in indices for block in range(origin, origin + each)]
            past = [(trial, 0, origin) for trial in indices]
            # Each block, then each with the one before it, then that one alone.
            future = [(trial, block + a, block + b) for a, b in ((0, 1), (-1, 1), (-1, 0)) for trial, block in blocks]
            folds.append(Fold(*np.split(len(spans) + np.arange(len(past) + len(future)), [len(past)])))
            spans += past + future
        self._each = each * len(trials)
        self._splits = make_splits(_stretches(trials, spans, n_blocks), folds)
        self._scored = Capacity.of(*(split.test[: self._each] for split in self._splits))
        self._joined = Capacity.of(*(split.test[self._each :] for split in self._splits))
        self.capacity = Capacity.of(trials, *(split.train for split in self._splits))
        self.independent = np.arange(n_folds * self._each)
        self.description = f"prediction of {len(self.independent)} future blocks, from {n_folds} fits to their past"

    def scores(self, model: Model, engine: BayesianEngine, seed: int, advance: Advance) -> list[Scores]:
        found = []
        for split in self._splits:
            fit = engine.run(Problem.of(model, split.train, self.capacity, split.measured), seed, advance)
            joined, before = np.split(fit._log_likelihoods(fit._checked(split.test[self._each :]), self._joined), 2, 1)
            predictive = logsumexp(joined - before, axis=0) - np.log(len(joined))
            found.append(score(fit, split.test[: self._each], self._scored)._replace(log_likelihood=predictive))
        return found


def _stretches(trials: Trials, spans: list[tuple[int, int, int]], n_blocks: int) -> Trials:
    """The stretch from one block's start to another's, for each `(trial, block, block)`."""
    lengths = trials.lengths
    cuts = [(trial, slice(a * lengths[trial] // n_blocks, b * lengths[trial] // n_blocks)) for trial, a, b in spans]
    return trials[np.array([trial for trial, _ in cuts])].replace(
        data=[trials.arrays[trial][cut] for trial, cut in cuts],
        inputs=trials.inputs and [trials.inputs[trial][cut] for trial, cut in cuts],
        onsets=None,
        events=None,
    )

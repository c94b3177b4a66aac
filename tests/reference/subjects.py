"""Each test of `analysis` on simulated subjects, as `found(rng, groups, effect)`: whether it reports an effect.

Every subject has an effect of its own, drawn around `effect`. With `groups=None` one recording drifts instead.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import latentneuro as ln
from latentneuro.analysis import bci, networks, states, trial_clusters
from latentneuro.selection.class_tests import compare_classes
from latentneuro.selection.grids import Point, View
from latentneuro.selection.ranking import Row
from latentneuro.selection.uncertainty import Evidence

EACH = 8


def cohort(n_subjects):
    return np.repeat(np.arange(n_subjects), EACH)


def own(rng, groups, *shape):
    """Standard normal values for each trial, shared within a group or changing slowly."""
    if groups is None:
        return lfilter([0.6], [1, -0.8], rng.normal(size=(90, *shape)), axis=0)[30:]
    return rng.normal(size=(groups.max() + 1, *shape))[groups]


def conditions(groups, between=False):
    return np.arange(60) // 30 if groups is None else (groups if between else np.arange(len(groups))) % 2


def responses(rng, groups, sizes):
    x = rng.normal(size=(len(sizes), 12, sizes.shape[-1]))
    x[:, 6:] += sizes[:, None]
    return ln.Trials(np.exp(x / 2), 10, tmin=-0.6, groups=groups)


def baseline(rng, groups, effect):
    trials = responses(rng, groups, own(rng, groups, 4) + effect * np.array([1, 1, 0, 0]))
    return networks.against_baseline(trials, (None, 0)).significant.any()


def differences(rng, groups, effect, between, n_channels):
    """Labels, and what each trial adds to each channel."""
    labels, level = conditions(groups, between), own(rng, groups, n_channels)
    personal = 0 if groups is None or between else own(rng, groups, n_channels)
    return labels, level + (labels[:, None] - 0.5) * (personal + effect * (-1.0) ** np.arange(n_channels))


def network_conditions(rng, groups, effect, between=False):
    labels, sizes = differences(rng, groups, effect, between, 6)
    trials = responses(rng, groups, sizes + np.linspace(-3, 3, 6)).replace(labels=labels)
    table = networks.compare_conditions(trials, (None, 0), n_permutations=499, progress=False).table
    return table.correlation_p[0] <= 0.05


def channel_ranks(rng, groups, effect, between=False):
    labels, sizes = differences(rng, groups, effect, between, 1)
    trials = ln.Trials(sizes[:, None] + rng.normal(size=(len(labels), 4, 1)), labels=labels, groups=groups)
    return trial_clusters.rank_channels(trials).p[0] <= 0.05


def controller(rng, groups, effect):
    labels, sizes = differences(rng, groups, effect, False, 2)
    trials = ln.Trials(sizes[:, None] + rng.normal(size=(len(labels), 4, 2)), labels=labels, groups=groups)
    return bci.cross_validate(trials, 0, folds=2, n_permutations=19).p <= 0.05


def reaction_times(rng, groups, effect):
    level, offset, slope = own(rng, groups, 3).T
    lasting = level + 0.5 * rng.normal(size=len(level))
    times = offset + (effect + slope * (groups is not None)) / 2 * (lasting - level * (groups is not None))
    paths = [1 * (np.arange(60) < 30 + 6 * each) for each in lasting]
    trials = ln.Trials(np.zeros((len(level), 60, 1)), groups=groups)
    table = states.reaction_time_correlation(paths, trials, reaction_times=times + 0.3 * rng.normal(size=len(level)))
    return table.p[3] <= 0.05


def causality(rng, groups, effect):
    strength = 0.15 * (own(rng, groups) + effect)
    x = rng.normal(size=(len(strength), 201, 2))
    x[:, 1:, 1] += (0.6 + strength[:, None] * (np.arange(200) >= 100)) * x[:, :-1, 0]
    trials = ln.Trials(x, 100, tmin=-1, groups=groups)
    options = {"window": 0.5, "step": 0.5, "baseline": (None, 0.1), "frequencies": [10], "n_permutations": 50}
    return (networks.event_related_causality(trials, 1, progress=False, **options).q <= 0.05).any()


def class_test(rng, groups, effect):
    gains = own(rng, groups) + effect
    gains = gains + rng.normal(size=len(gains))
    pieces = np.arange(len(gains)) if groups is None else groups
    facts = {"evidence": Evidence(pieces, groups is None)}
    rows = [
        Row(Point(name, name, ln.GMM(2)), View(), {}, paired={"elpd": np.bincount(pieces, values)}, **facts)
        for name, values in (("a", gains), ("b", 0 * gains))
    ]
    return compare_classes(rows, "elpd", None, 0.05).tests.p[0] <= 0.05


def rates(found, n_subjects, effect, n_runs, **options):
    """The share of runs that report an effect, and the share that do so without a warning about the groups."""
    rows = []
    for seed in range(n_runs):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            claimed = found(np.random.default_rng(seed), cohort(n_subjects) if n_subjects else None, effect, **options)
        warned = any(getattr(each.message, "kind", None) == "few_groups" for each in caught)
        rows.append((claimed, claimed and not warned))
    return tuple(pd.DataFrame(rows).mean())

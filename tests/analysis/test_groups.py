"""Every test counts groups, not trials, as its evidence, and allows for drift. The slow ones print their rates."""

import numpy as np
import pandas as pd
import pytest
from reference import subjects
from scipy import stats
from scipy.signal import lfilter
from statsmodels.stats.anova import AnovaRM

import latentneuro as ln
from latentneuro.analysis import clustering, connectivity, networks, states, trial_clusters
from latentneuro.analysis.networks.significance import changes, normal_scores
from latentneuro.analysis.relabelling import relabellings
from latentneuro.selection.dependence import serial_inflation
from latentneuro.selection.folds import make_folds
from latentneuro.selection.label_scores import label_scores
from latentneuro.selection.scoring import Record

pytestmark = pytest.mark.filterwarnings("ignore::latentneuro.FitWarning")
GROUPS = subjects.cohort(6)
TESTS = [subjects.baseline, subjects.channel_ranks, subjects.reaction_times, subjects.causality, subjects.class_test]
PERMUTING = [subjects.network_conditions, subjects.controller]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_the_baseline_test_is_scipys_on_the_groups_means(rng):
    trials = subjects.responses(rng, GROUPS, subjects.own(rng, GROUPS, 3))
    before = np.arange(12) < 6
    means = changes(normal_scores(np.array(trials.arrays)), before, ~before).reshape(6, 8, 6, 3).mean(1)
    found = networks.against_baseline(trials, (None, 0))
    np.testing.assert_allclose(found.p, stats.ttest_1samp(means, 0).pvalue)
    assert not found.warnings
    assert "with 3 groups" in repr(networks.against_baseline(trials[:24], (None, 0)))


def test_channel_ranks_equal_the_analyses_of_variance_of_the_groups_means(rng):
    x, groups = rng.normal(size=(36, 5, 1)), np.arange(36) // 6
    within = pd.DataFrame({"x": x.mean((1, 2)), "group": groups, "label": np.arange(36) % 3})
    expected = AnovaRM(within, "x", "group", ["label"], aggregate_func="mean").fit().anova_table.iloc[0]
    found = trial_clusters.rank_channels(ln.Trials(x, labels=within.label, groups=groups)).iloc[0]
    assert (found.f, found.p) == pytest.approx((expected["F Value"], expected["Pr > F"]))
    found = trial_clusters.rank_channels(ln.Trials(x, labels=groups // 3, groups=groups)).iloc[0]
    assert (found.f, found.p) == pytest.approx(tuple(stats.f_oneway(*x.reshape(2, 3, -1).mean(-1))))


def test_a_correlation_is_the_mean_of_the_groups_own_or_else_that_of_their_means(rng):
    lasting, times = rng.integers(5, 35, 48), rng.normal(size=48)
    paths, trials = [1 * (np.arange(40) < each) for each in lasting], ln.Trials(np.zeros((48, 40, 1)), groups=GROUPS)
    own = np.arctanh(stats.pearsonr(lasting.reshape(6, 8), times.reshape(6, 8), axis=1).statistic)
    found, expected = states.reaction_time_correlation(paths, trials, reaction_times=times), stats.ttest_1samp(own, 0)
    assert (found.r[3], found.p[3]) == pytest.approx((np.tanh(own.mean()), expected.pvalue))
    assert (found.lower[3], found.upper[3]) == pytest.approx(np.tanh(expected.confidence_interval()))
    found = states.reaction_time_correlation(paths, trials, reaction_times=times[GROUPS])
    assert found.r[3] == pytest.approx(np.corrcoef(lasting.reshape(6, 8).mean(1), times[:6])[0, 1])


def test_labels_move_only_as_the_design_allows(rng):
    def moved(first, groups, values=None):
        members, notes = relabellings(first, groups, rng.normal(size=48) if values is None else values, 3000, rng)
        return np.unique(members, axis=0), [note.kind for note in notes]

    alternating, halves = np.arange(48) % 2 == 0, np.arange(48) < 24
    between, kinds = moved(halves, GROUPS)
    assert (len(between), kinds) == (20, ["few_groups"]) and not np.ptp(1 * between.reshape(-1, 6, 8), axis=2).any()
    swapped, kinds = moved(alternating, GROUPS)
    assert (len(swapped), kinds) == (2**6, [])
    within, kinds = moved(alternating, GROUPS // 2)
    assert len(within) == 3000 and kinds == ["few_groups"] and (within.reshape(-1, 3, 16).sum(2) == 8).all()
    rotated, kinds = moved(halves, None, np.sin(np.arange(48) / 5))
    assert (len(rotated), kinds) == (48, ["dependent_trials"])
    assert len(moved(alternating, None, np.sin(np.arange(48) / 5))[0]) == 3000


def test_the_inflation_is_that_of_a_known_process(rng):
    slow = lfilter([0.6], [1, -0.8], rng.normal(size=(4000, 10)), axis=0)
    assert serial_inflation(slow) == pytest.approx(1.8 / 0.2, rel=0.15)
    assert serial_inflation(slow + rng.normal(size=slow.shape)) == pytest.approx(5, rel=0.15)
    assert serial_inflation(slow[:, :5], slow[:, 5:]) == pytest.approx(1.64 / 0.36, rel=0.15)
    assert serial_inflation(rng.normal(size=slow.shape)) == serial_inflation(np.ones(9)) == 1


@pytest.mark.parametrize("found", TESTS + PERMUTING, ids=lambda found: found.__name__)
def test_too_few_groups_are_named(found, rng):
    with pytest.warns(ln.FitWarning) as caught:
        found(rng, subjects.cohort(3), 0)
    assert "few_groups" in [each.message.kind for each in caught]


def test_agreement_with_labels_is_paired_by_group():
    labels = np.arange(48) % 2
    plan = make_folds(ln.Trials(np.zeros((48, 2, 1)), labels=labels, groups=GROUPS), 3)
    visits = np.eye(2)[labels * (GROUPS < 4)]
    records = [Record(1, True, [], visits=visits[fold.test]) for fold in plan.folds]
    np.testing.assert_allclose(label_scores(plan, records, clustered=False)["nmi"][1], [1, 1, 1, 1, 0, 0], atol=1e-12)


def test_groups_of_different_scales_have_white_residuals(rng):
    x = rng.normal(size=(24, 100, 3)) * np.repeat([1, 1, 6], 8)[:, None, None]
    fit = ln.fit(ln.ARHMM(1, 1), x, progress=False)
    assert connectivity.whiteness(fit, x).p[0] < 1e-6
    assert connectivity.whiteness(fit, ln.Trials(x, groups=subjects.cohort(3))).p[0] > 0.01


def test_clusters_that_are_only_the_groups_are_not_stable(rng):
    x = 4 * rng.normal(size=(6, 1, 8)) + rng.normal(size=(6, 200, 8))
    options = {"n_repeats": 9, "restarts": 2, "progress": False}
    found = clustering.stable_states(ln.Trials(x, groups=range(6)), [6], **options)
    assert found.table.dissimilarity.median() > 0.25


def test_rates_that_differ_between_groups_make_no_communities(rng):
    rates = np.where(np.arange(12) % 2 == np.arange(2)[:, None, None], 0.1, 0.01)
    trials = ln.Trials(rng.poisson(rates, (2, 3000, 12)), 100)
    options = {"bin_widths": [0.1], "progress": False}
    assert clustering.find_communities(trials, **options).n_communities == 2
    assert clustering.find_communities(trials.replace(groups=[0, 1]), **options).n_communities == 0


@pytest.mark.slow
@pytest.mark.parametrize("found", TESTS + PERMUTING, ids=lambda found: found.__name__)
def test_false_positives_and_power(found):
    n_runs = 60 if found is subjects.controller else 200
    null = {count: subjects.rates(found, count, 0, n_runs) for count in (3, 4, 8, None)}
    power = {count: subjects.rates(found, count, 2, n_runs // 4)[0] for count in (4, 8)}
    print(found.__name__, "null", {count: round(rate, 3) for count, (rate, _) in null.items()}, "power", power)
    # Shuffles within a few groups speak of those groups, whose effects are real, and a warning says so.
    assert all(null[count][found in PERMUTING] <= 0.1 for count in (3, 4, 8))
    assert null[None][0] <= 0.15
    assert power[8] >= 0.6

"""The thesis's protocol and the one-standard-error rule, on scores that are made up so that the answer is known."""

import itertools

import numpy as np
import pytest
from scipy import stats
from sklearn.metrics import mutual_info_score
from statsmodels.stats.multitest import multipletests

import latentneuro as ln
from latentneuro.selection.class_tests import compare_classes, signed_rank_test
from latentneuro.selection.folds import balanced_sets, make_folds
from latentneuro.selection.grids import Point, View
from latentneuro.selection.ranking import Row, ranked
from latentneuro.selection.scoring import Record

MODEL = ln.GMM(2)


def row(name, values, view=None, metric="elpd", **settings):
    return Row(Point(name, name, MODEL), view or View(), settings, paired={metric: np.asarray(values, float)})


def contest(outcomes):
    """Rows of two classes. For each subject, a list in which 1 is a clear win for A, -1 for B, and 0 a tie."""
    base = np.arange(20.0)
    return [
        row(name, base + shift * (1 + base), View(subject), n_states=states)
        for subject, results in enumerate(outcomes)
        for states, result in enumerate(results)
        for name, shift in (("A", result), ("B", 0))
    ]


def test_the_signed_rank_test_equals_enumeration():
    a, b = np.random.default_rng(0).normal(size=(2, 9)) + np.array([[0.8], [0]])
    ranks = stats.rankdata(np.abs(a - b))
    null = np.abs(np.array(list(itertools.product((-1, 1), repeat=9))) @ ranks)
    assert signed_rank_test(a, b) == (pytest.approx((null >= abs(ranks @ np.sign(a - b))).mean()), 1)
    assert signed_rank_test(a * (1 + 1e-14), a) == (1, 0)


def test_decisions_equal_scipy_and_statsmodels():
    rng = np.random.default_rng(0)
    gains = rng.normal(size=(60, 25)) + rng.choice([-0.6, 0, 0.5], (60, 1))
    rows = [row(name, side * gains[k], n_states=k) for k in range(60) for name, side in (("A", 1), ("B", 0))]
    tests = compare_classes(rows, "elpd", None, 0.05).tests
    found = {
        side: multipletests(stats.wilcoxon(gains, alternative=side, axis=1).pvalue, 0.05, "fdr_bh")
        for side in ("two-sided", "greater", "less")
    }
    np.testing.assert_allclose(tests.q, found["two-sided"][1])
    for name, side in (("A", "greater"), ("B", "less")):
        assert list(tests.better == name) == list(found["two-sided"][0] & found[side][0])
    assert 0 < tests.better.notna().sum() < (tests.p < 0.05).sum()


@pytest.mark.parametrize(
    ("outcomes", "winner"),
    [
        ([[1] * 7 + [-1] * 6 + [0] * 7], "A"),  # the thesis's own example: 35% against 30%
        ([[1] * 7 + [-1] * 6 + [0] * 8], None),
        ([[-1, -1], [-1, 0], [0, 0]], "B"),
        ([[1, 1, 1], [0, 0, 0], [0, 0, -1]], None),  # a lead that one subject supplies
        ([[1, 1], [0, 0]], None),  # half is no majority
    ],
)
def test_a_class_wins_by_five_points_and_in_most_subjects(outcomes, winner):
    (found,) = compare_classes(contest(outcomes), "elpd", None, 0.05).table.to_dict("records")
    flat = np.concatenate(outcomes)
    assert (found["a_better"], found["b_better"]) == ((flat == 1).sum(), (flat == -1).sum())
    assert found["winner"] == winner


def test_tables_have_the_shape_of_appendix_a():
    views = [View(*values) for values in itertools.product(range(6), (0.05, 0.1, 0.2), (0.1, 0.5, 1.0))]
    base, rows = np.arange(1.0, 16), []
    for view, n_states in itertools.product(views, (2, 3, 4)):
        # The full model errs more when data are scarce, and less otherwise.
        full = base * (2 if view.train_fraction == 0.1 else 0.5)
        rows += [row("MFA", base, view, "left_out_error", n_states=n_states, n_factors=n) for n in (1, 2, 3)]
        rows.append(row("GMM", full, view, "left_out_error", n_states=n_states))
    tests = compare_classes(rows, "left_out_error", [("MFA", "GMM")], 0.05)
    assert list(tests.table.comparisons) == [162] * 3 and list(tests.table.n_factors) == [1, 2, 3]
    split = tests.by("train_fraction").appendix
    assert list(split.comparisons) == [54] * 9 and list(split.winner) == ["MFA", "GMM", "GMM"] * 3
    assert split["A significantly smaller"][0] == "54 (100.00%)"
    with pytest.raises(ln.InputError, match="Did you mean 'GMM'"):
        compare_classes(rows, "left_out_error", [("MFA", "gmm")], 0.05)
    with pytest.raises(ln.InputError, match=r"metrics=\['nmi'\]"):
        compare_classes(rows, "nmi", None, 0.05)


def test_a_setting_that_is_no_number_makes_classes():
    rows = [row("HMM", np.arange(9) * k, n_states=2, covariance=kind) for k, kind in enumerate(("diag", "full"))]
    assert compare_classes(rows, "elpd", None, 0.05).table.winner[0] == "HMM covariance=full"


def test_sets_hold_every_label_and_their_nmi_is_scikit_learns():
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.repeat([0, 1, 2], [12, 8, 24]))
    plan, paths = make_folds(ln.Trials(np.zeros((44, 1, 1)), labels=labels), 2), rng.integers(0, 3, (44, 10))
    visits, made, expected = np.array([np.bincount(path, minlength=3) for path in paths]), row("A", []), []
    made.fill(plan, [Record(1, True, [], 0, *np.ones((3, 22)), visits[test]) for _, test in plan.folds], None)
    for _, test in plan.folds:
        sets = balanced_sets(labels[test])
        assert sets.max() == 3
        for chosen in (test[sets == number] for number in range(4)):
            known = np.repeat(labels[chosen], 10)
            assert set(known) == {0, 1, 2}
            expected.append(mutual_info_score(known, paths[chosen].ravel()) / mutual_info_score(known, known))
    np.testing.assert_allclose(made.paired["nmi"], expected)


def test_accuracy_matches_clusters_to_labels_in_each_fold():
    labels = np.tile([0, 1], 8)
    plan = make_folds(ln.Trials(np.zeros((16, 1, 1)), labels=labels), 2)
    found = [labels[plan.folds[0].test], 1 - labels[plan.folds[1].test]]
    found[1][0] = 1 - found[1][0]
    made = Row(Point("M", "M", ln.MHMFA(2, 2, 1)), View(), {})
    made.fill(plan, [Record(1, True, [], 0, *np.ones((3, 8)), np.eye(2)[each]) for each in found], None)
    assert made.totals["accuracy"] == made.paired["accuracy"].mean() == 15 / 16


def test_the_simplest_model_within_one_standard_error_is_marked():
    plan, wobble = make_folds(ln.Trials(np.zeros((16, 1, 1))), 2), np.tile([1.0, -1.0], 8)
    # A difference of +-1 over 16 trials has a standard error of 4.13 in its sum.
    rows = []
    for size, scores in {40: 0 * wobble, 30: wobble - 0.1, 20: wobble - 0.25, 10: wobble - 0.27}.items():
        rows.append(row(str(size), []))
        rows[-1].fill(plan, [Record(size, True, [], 0, scores[test], *np.ones((2, 8))) for _, test in plan.folds], None)
    assert [each.point.name for each in ranked(rows)[0] if each.totals.get("simplest")] == ["20"]

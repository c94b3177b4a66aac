import numpy as np
import pytest
from scipy import special, stats

import latentneuro as ln
from latentneuro.analysis import states

PATHS = [np.array([0, 0, 1, 1, 1, 0, 2, 2]), np.array([0, 1, 0, 0, 1, 0])]
TRIALS = ln.Trials([np.zeros((8, 1)), np.zeros((6, 1))], 10, labels=["a", "b"], tmin=-0.2)


def test_visits_by_hand():
    table = states.visits(PATHS, TRIALS)
    first = table[table["label"] == "a"]
    assert first["state"].tolist() == [0, 1, 0, 2]
    assert first["onset"].tolist() == [-0.2, 0, 0.3, 0.4]
    assert first["end"].tolist() == [0, 0.3, 0.4, 0.6]
    assert first["duration"].tolist() == [0.2, 0.3, 0.1, 0.2]
    assert table["censored"].tolist() == [True, False, False, True, True, False, False, False, True]
    assert states.visits(PATHS[0])["duration"].tolist() == [2, 3, 1, 2]


def test_dwell_times_leave_out_censored_visits():
    table = states.dwell_times(PATHS, TRIALS)
    np.testing.assert_allclose(table["share"], np.array([7, 5, 2]) / 14)
    np.testing.assert_allclose(table["mean"], [0.15, 0.5 / 3, np.nan])
    assert table[["state", "n_visits", "n_censored"]].to_numpy().tolist() == [[0, 5, 3], [1, 3, 0], [2, 1, 1]]


def test_occupancy_counts_only_trials_that_last():
    table = states.occupancy(PATHS, TRIALS).set_index(["time", "state"])
    assert table.loc[-0.1, "occupancy"].tolist() == [0.5, 0.5, 0]
    assert table.loc[(0.5, 2)].tolist() == [1, 1]
    assert states.occupancy(PATHS, TRIALS, by="label").groupby("label").size().tolist() == [24, 18]


def test_timing_within_each_trials_own_interval():
    table = states.timing(PATHS, TRIALS, during=(0, [0.35, 0.1]))
    np.testing.assert_allclose(table["duration"], [0.05, 0.3, 0, 0.1, 0, 0])
    np.testing.assert_allclose(table["onset"], [0.3, 0, np.nan, 0, np.nan, np.nan])
    np.testing.assert_allclose(table["end"], [0.35, 0.3, np.nan, 0.1, np.nan, np.nan])
    assert states.timing(PATHS, TRIALS, during=(0, [0.35, np.nan]))["duration"].isna().tolist() == [0] * 3 + [1] * 3
    assert states.timing(PATHS)["n_visits"].tolist() == [2, 1, 1, 3, 2, 0]


@pytest.mark.parametrize("seed", range(5))
def test_the_majority_filter_equals_a_loop_and_tables_account_for_every_sample(seed):
    rng = np.random.default_rng(seed)
    paths, reach = [rng.integers(4, size=length) for length in (1, 3, 40)], int(rng.integers(1, 6))
    trials = ln.Trials([path[:, None] for path in paths], 200)
    for path, filtered in zip(paths, states.majority_filter(paths, trials, window=reach / 100), strict=True):
        for t, state in enumerate(filtered):
            votes = np.bincount(path[max(t - reach, 0) : t + reach + 1])
            assert state == (path[t] if votes[path[t]] == votes.max() else votes.argmax())
    np.testing.assert_allclose(states.timing(paths, trials).groupby("trial")["duration"].sum(), trials.lengths / 200)
    np.testing.assert_allclose(states.occupancy(paths).groupby("time")["occupancy"].sum(), 1)


def test_correlations_equal_scipy_and_the_papers_p():
    rng = np.random.default_rng(0)
    lengths = rng.integers(5, 30, 25)
    paths, times = [np.repeat([0, 1, 2], [5, n, 40 - n]) for n in lengths], lengths + 12 * rng.normal(size=25)
    times[0] = np.nan
    table = states.reaction_time_correlation(paths, reaction_times=times).set_index(["state", "measure"])
    row, expected = table.loc[(1, "duration")], stats.pearsonr(lengths[1:], times[1:])
    np.testing.assert_allclose(row[["r", "lower", "upper"]], [expected.statistic, *expected.confidence_interval()])
    assert row["p"] == pytest.approx(1 + special.erf(-np.arctanh(abs(row["r"])) * np.sqrt(21 / 2)))
    assert row["n_trials"] == 24
    assert table.loc[0, ["r", "p", "q"]].isna().all(axis=None)
    ranks = states.reaction_time_correlation(paths, reaction_times=times, method="spearman")
    assert ranks["r"][3] == pytest.approx(stats.spearmanr(lengths[1:], times[1:]).statistic)


def test_matching_is_one_to_one_and_not_greedy():
    found, truth = np.repeat([0, 0, 1, 2], [5, 4, 4, 1]), np.repeat([0, 1, 0, 0], [5, 4, 4, 1])
    matching = states.match_paths(found, truth)
    assert matching[["state", "reference", "samples"]].to_numpy().tolist() == [[0, 1, 4], [1, 0, 4]]
    np.testing.assert_allclose(matching["overlap"], [4 / 9, 4 / 10])
    assert states.accuracy(found, truth) == 8 / 14
    np.testing.assert_array_equal(states.relabel(found, matching)[0], np.repeat([1, 0, 2], [9, 4, 1]))


def test_states_match_across_subjects_with_other_gains():
    rng, means = np.random.default_rng(0), np.array([[3.0, 0], [0, 3], [-3, -3]])
    truths = [np.tile(np.repeat(range(3), counts), (5, 1)) for counts in ([20, 12, 8], [8, 20, 12])]
    data = [gain * (means[truth] + rng.normal(size=(5, 40, 2))) for gain, truth in zip((1, 1e-6), truths, strict=True)]
    first, second = (ln.fit(ln.GaussianHMM(3, "diag"), ln.Trials(x, 20), progress=False) for x in data)
    renumbered = states.relabel(second.states(data[1]), states.match_fits(second, first))
    assert np.mean(renumbered == truths[1]) > 0.97
    assert states.visits(first, data[0])["end"].max() == 2
    with pytest.raises(ln.InputError, match="'means', 'variances'"):
        states.match_fits(first, second, by="pdc")
    with pytest.raises(ln.InputError, match="holds no data"):
        states.visits(first)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: states.visits([]), "fit.states"),
        (lambda: states.visits(TRIALS), "fit.states"),
        (lambda: states.visits([np.full((4, 2), 0.5)]), "trial 0"),
        (lambda: states.visits([[0, -1]]), "whole number"),
        (lambda: states.visits(PATHS[::-1], TRIALS), "differ in number or length"),
        (lambda: states.occupancy(PATHS, TRIALS, by="group"), "have groups"),
        (lambda: states.majority_filter(PATHS, window=0.2), "in samples"),
        (lambda: states.timing(PATHS, TRIALS, during=(5, 6)), "no sample"),
        (lambda: states.reaction_time_correlation(PATHS, reaction_times=[1]), "each of the 2 trials"),
        (lambda: states.accuracy(PATHS, PATHS[:1]), "same samples"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ln.InputError, match=message):
        call()


def test_figures_show_the_tables():
    names = ["$a", "b", "c"]
    ax = ln.plots.states.occupancy(PATHS, TRIALS, names=names)
    assert ax.lines[1].get_ydata().tolist() == [0, 0.5, 0.5, 0.5, 1, 0, 0, 0]
    assert ax.get_xlabel() == "Time (s)"
    ax = ln.plots.states.dwell_times(PATHS, TRIALS, names=names, ax=ax)
    assert ax.patches[3].get_data().values.tolist() == [2, 0, 1]
    ax = ln.plots.states.against_reaction_time(PATHS, TRIALS, reaction_times=[1, 2], ax=ax)
    assert ax.collections[1].get_offsets().tolist() == [[1, 0.3], [2, 0.2]]
    ax.figure.canvas.draw()

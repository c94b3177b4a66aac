"""The stateless rivals against SciPy and statsmodels, and what the verdict makes of them."""

import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter
from statsmodels.tsa.api import VAR

import latentneuro as ln
from latentneuro.data.dataset import measure
from latentneuro.selection import baselines, stateless, tails
from latentneuro.selection.folds import Fold, Folds, future_folds, make_folds

pytestmark = pytest.mark.filterwarnings("ignore::latentneuro.FitWarning")
MIXING = np.array([[1.0, 0.6, 0], [0, 1, -0.5], [0.3, 0, 0.8]])
HMMS = ln.grid(ln.GaussianHMM, n_states=[2, 3])
BRIEF = ln.EM(restarts=1, max_iter=40, tol=1e-4)


def noise(shape=(12, 100), seed=0):
    return np.random.default_rng(seed).normal(size=(*shape, 3)) @ MIXING


def heavy(shape=(12, 100), degrees=3):
    return noise(shape) / np.sqrt(np.random.default_rng(1).chisquare(degrees, (*shape, 1)) / degrees)


def smooth(shape=(12, 100)):
    return lfilter([1], [1, -1.2, 0.5], noise(shape), axis=1)


def scored(data, counts=False, plan=None):
    plan = plan or make_folds(ln.Trials(data), 2).prepared()
    return {each.name: each for each in baselines.score_baselines(plan, counts, 0)}, plan.folds[0]


@pytest.mark.slow
def test_the_gaussian_is_the_packages_own_with_gaps_and_in_any_units():
    x = 1e-6 * noise() + 1e-3
    x[np.random.default_rng(0).random(x.shape) < 0.1] = x[0, 4] = np.nan
    found, (train, test) = scored(x)
    fit = ln.fit(ln.GMM(1), x[train], ln.EM(restarts=1, tol=1e-9), progress=False)
    np.testing.assert_allclose(found["Gaussian"].pointwise[test], fit.log_likelihood(x[test]), atol=0.05)


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_the_student_t_is_recovered_and_its_density_is_scipys(gaps):
    x = heavy((1, 20_000), 4)[0]
    x[np.random.default_rng(2).random(x.shape) < gaps] = np.nan
    found = stateless._fit_elliptical(x, heavy=True)
    assert found.degrees == pytest.approx(4, rel=0.08)
    np.testing.assert_allclose(found.covariance, MIXING.T @ MIXING, atol=0.05)
    rows = x[~np.isnan(x).all(1)][:20]
    expected = [
        stats.multivariate_t(found.mean[seen], found.covariance[np.ix_(seen, seen)], found.degrees).logpdf(row[seen])
        for row, seen in zip(rows, ~np.isnan(rows), strict=True)
    ]
    np.testing.assert_allclose(found.rival().log_density(rows, None), expected)


def test_the_var_finds_its_order_and_equals_statsmodels():
    train, test = smooth((2, 20_000))
    data = measure(ln.Trials(train))
    rival = stateless.densities(data.excerpt(np.random.default_rng(0), len(train)))["VAR"]
    assert 2 <= rival.n_lags <= 4
    z, lags = data.scaling.standardise(test[:50]), rival.n_lags
    peer = VAR(data.scaling.standardise(train)).fit(lags)
    errors = [z[time] - peer.forecast(z[time - lags : time], 1)[0] for time in range(lags, 50)]
    expected = stats.multivariate_normal(cov=peer.sigma_u_mle).logpdf(errors)
    np.testing.assert_allclose(rival.log_density(z, np.arange(50))[lags:], expected, atol=0.05)


def test_the_var_is_a_density_for_first_samples_and_after_gaps():
    rival = stateless.densities(measure(ln.Trials(smooth())).excerpt(np.random.default_rng(0)))["VAR"]
    grid, step = np.linspace(-8, 8, 400, retstep=True)
    for past in ([], [[0.5, np.nan, 1]], [[0.5, 0, 1], [np.nan] * 3], [[0.5, 0, 1], [1, 0, np.nan], [1, 1, 0]]):
        trials = np.array([[*past, [np.nan, value, np.nan]] for value in grid])
        found = rival.log_density(trials.reshape(-1, 3), np.tile(np.arange(len(past) + 1), 400))
        assert np.exp(found.reshape(400, -1)[:, -1]).sum() * step == pytest.approx(1, abs=1e-6)


def test_scores_do_not_depend_on_blocks_and_nothing_crosses_a_fold(monkeypatch):
    x = smooth()
    whole, (_, test) = scored(x)
    monkeypatch.setattr(baselines, "_VALUES_AT_ONCE", 3 * 17)
    x[test[0]] *= 50
    for name, found in scored(x)[0].items():
        np.testing.assert_allclose(found.pointwise[test[1:]], whole[name].pointwise[test[1:]], rtol=1e-10)


def test_future_blocks_are_scored_given_their_past():
    x = smooth((1, 4000))
    found = scored(x, plan=future_folds(ln.Trials(x), 2))[0]["VAR"].pointwise
    true = stats.multivariate_normal(cov=MIXING.T @ MIXING).logpdf(noise((1, 4000))[0, 2000:]).reshape(10, -1).sum(1)
    np.testing.assert_allclose(found, true, atol=6)


def test_counts_have_poisson_and_negative_binomial_rivals():
    x = np.random.default_rng(0).negative_binomial([1, 8, 1], [0.2, 0.5, 1], (20, 500, 3)).astype(float)
    x[0, 0, 0] = np.nan
    found, (train, test) = scored(x[..., :2], counts=True)
    assert list(found) == ["negative binomial", "Poisson"]
    poisson = np.nansum(stats.poisson.logpmf(x[test, :, :2], np.nanmean(x[train, :, :2], (0, 1))), (1, 2))
    np.testing.assert_allclose(found["Poisson"].pointwise[test], poisson, atol=0.05)
    true = np.nansum(stats.nbinom.logpmf(x[..., :2], [1, 8], [0.2, 0.5]))
    assert found["negative binomial"].pointwise.sum() == pytest.approx(true, abs=12)
    assert all(np.isfinite(each.pointwise).all() for each in scored(x, counts=True)[0].values())


@pytest.mark.parametrize(("data", "rival"), [(noise, "A "), (heavy, "A single Student t"), (smooth, "A VAR(")])
def test_no_states_are_claimed_in_data_without_them(data, rival):
    result = ln.compare(HMMS, data(), BRIEF, folds=2, progress=False)
    assert result.verdict.startswith(rival) and "The data support" not in result.verdict
    assert result.warnings[0].kind == "stateless"
    np.testing.assert_allclose(result.baselines.elpd_diff, result.table.elpd.iloc[0] - result.baselines.elpd)


def test_true_states_are_still_claimed_and_a_sweep_gives_the_same_baselines(tmp_path):
    states = np.cumsum(np.random.default_rng(3).random((12, 100)) < 0.05, 1) % 3
    x = noise() + 3 * np.eye(3)[states]
    compared = ln.compare(HMMS, x, BRIEF, folds=2, progress=False)
    swept = ln.sweep(HMMS, x, BRIEF, folds=2, out=tmp_path, refit=False, progress=False)
    assert compared.verdict.startswith("The data support") and swept.verdict.startswith("The data support")
    np.testing.assert_allclose(swept.baselines.set_index("model"), compared.baselines)
    assert [note.kind for note in swept.warnings] == ["grid_edge"] and "largest n_states" in swept.warnings[0]
    assert "Student t" in (tmp_path / "baselines.csv").read_text() and "Student t" in repr(compared)
    ln.plots.write_report(tmp_path / "report.html", compared, x)
    assert "<td>Student t</td>" in (tmp_path / "report.html").read_text()


def test_a_sweep_over_subjects_counts_those_without_states():
    result = ln.sweep(HMMS, {"a": smooth(), "b": heavy()}, BRIEF, folds=2, refit=False, progress=False)
    assert result.verdict.startswith("In 2 of 2 data sets a model without states")
    assert result.baselines.groupby("subject").model.first().to_dict() == {"a": "VAR", "b": "Student t"}


@pytest.mark.realdata
def test_the_reference_values_on_eeg_band_power(data_folder):
    trials = ln.Trials(np.load(data_folder / "eeg_motor_imagery" / "eeg_bandpower.npz")["data"])
    held = np.arange(90) % 4 == 0
    plan = Folds(trials, trials, [Fold(np.flatnonzero(~held), np.flatnonzero(held))], "stratified")
    found = scored(None, plan=plan.prepared())[0]
    each_bin = [found[name].pointwise.sum() / (16 * held.sum()) for name in ("Gaussian", "Student t")]
    np.testing.assert_allclose(each_bin, [37.12, 37.77], atol=0.05)


def test_heavy_tails_and_a_drifting_gain_in_a_smooth_signal_are_not_taken_for_states():
    gain = np.exp(np.sin(np.arange(3000) / 300))[:, None]
    for x in (lfilter([1], [1, -0.8], heavy((1, 3000)), axis=1), gain * smooth((1, 3000))):
        result = ln.compare([ln.ARHMM(2, 2)], x, BRIEF, folds=2, progress=False)
        assert result.verdict.startswith("A Student t VAR(")
        assert result.baselines.elpd_diff["VAR"] > 100


def test_the_drifting_scale_is_a_decaying_mean_of_the_trials_own_past():
    rng, position = np.random.default_rng(0), np.r_[:7, :5]
    given = tails.Distances(rng.chisquare(3, 12), rng.normal(size=12), np.full(12, 3.0))
    found = tails.Tails(5.0, 0.7, 4).log_density(given, position)
    for row, depth in enumerate(position):
        weights = 0.75 ** np.arange(depth)[::-1]
        variance = 0.7 * (20 + weights @ given.squared[row - depth : row]) / (20 + 3 * weights.sum())
        density = stats.multivariate_t(shape=variance * np.eye(3), df=5).logpdf([given.squared[row] ** 0.5, 0, 0])
        assert found[row] == pytest.approx(density - given.log_determinant[row] / 2)


def test_coin_flips_have_a_bernoulli_rival():
    x = (np.random.default_rng(0).random((10, 200, 1)) < 0.5).astype(float)
    found = scored(x, counts=True)[0]
    assert next(iter(found)) == "Bernoulli"
    assert found["Bernoulli"].pointwise.sum() == pytest.approx(2000 * np.log(0.5), abs=5)

import dataclasses

import numpy as np
import pandas as pd
import pytest
from selection import small

import latentneuro as ln
from latentneuro.cli import main
from latentneuro.selection.folds import make_folds, thinned
from latentneuro.selection.metrics import nmi
from latentneuro.selection.running import jobs
from latentneuro.testing.suite import counting_compilations

pytestmark = pytest.mark.filterwarnings("ignore::latentneuro.FitWarning")
ONE = small.grid(stickiness=5.0)


def by_hand(model, trials, fraction=1.0):
    """The loop that a sweep replaces: each trial's held-out log density, and each fold's fit and test trials."""
    scores, folds = np.empty(len(trials)), []
    for train, test in thinned(make_folds(trials, small.FOLDS), fraction, 0).folds:
        fit = ln.fit(model, trials[train], small.ENGINE, progress=False)
        scores[test] = fit.log_likelihood(trials[test])
        folds.append((fit, trials[test]))
    return scores, folds


def files_in(folder):
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.rglob("*") if path.is_file()}


def test_a_sweep_equals_the_same_fits_one_by_one(reference):
    table = reference.table
    scores = [by_hand(ln.GaussianHMM(2, "diag", stickiness=value), small.trials())[0] for value in table.stickiness]
    behind = scores[0] - np.array(scores)
    np.testing.assert_allclose([reference.pointwise(row) for row in table.index], scores, rtol=1e-9)
    np.testing.assert_allclose(table.elpd_diff, behind.sum(1), atol=1e-7)
    np.testing.assert_allclose(table.diff_se, np.sqrt(24) * behind.std(1, ddof=1), atol=1e-7)
    assert table.elpd.is_monotonic_decreasing and table.elpd.nunique() == 4 and table.error.isna().all()


def test_the_best_is_fitted_to_all_the_data_and_bic_is_that_of_such_a_fit(reference):
    model = ln.GaussianHMM(2, "diag", stickiness=reference.table.stickiness[0])
    expected = ln.fit(model, small.trials(), small.ENGINE, progress=False)
    np.testing.assert_allclose(reference.best.params["means"], expected.params["means"], rtol=1e-9)
    assert small.sweep(metrics="bic").table.bic[0] == pytest.approx(expected.bic(small.trials()))


def test_compare_takes_a_grid_and_agrees():
    result = small.sweep(metrics=["left_out_error", "nmi"])
    compared = ln.compare(small.grid(), small.trials(), small.ENGINE, small.FOLDS, progress=False).table
    assert list(compared.index) == result.labels
    for name in ("elpd", "se", "elpd_diff", "diff_se", "left_out_error", "nmi", "n_parameters"):
        np.testing.assert_allclose(result.table[name], compared[name], rtol=1e-8, atol=1e-7)
    folds = by_hand(result.fit(0, fold=0).model, small.trials())[1]
    agreement = [nmi(np.repeat(test.labels, 12), np.concatenate(fit.states(test))) for fit, test in folds]
    assert result.table.nmi[0] == pytest.approx(np.mean(agreement))


def test_order_and_batching_change_nothing(reference, fitted):
    batched = dataclasses.replace(small.ENGINE, batch_size=6)
    small.assert_same(
        small.sweep(small.grid(stickiness=[500.0, 5.0, 0.0, 50.0]), method=batched).table, reference.table
    )
    assert list(map(len, fitted)) == [12]


def test_new_settings_folds_fractions_and_subjects_of_like_size_compile_nothing(reference):
    small.sweep(ONE)
    subjects = {"a": small.trials(), "b": small.trials()[3:]}
    with counting_compilations() as compiled:
        result = small.sweep(small.grid(stickiness=[1.0, 2.0]), subjects, train_fraction=[0.5, 1])
    assert not compiled
    assert result.table.elpd.notna().sum() == 8


def test_padding_to_a_shared_shape_changes_nothing():
    trials = small.trials()
    table = small.sweep(ONE, train_fraction=[0.5, 1]).table
    assert list(table.train_fraction) == [1, 0.5] and list(table.elpd_diff) == [0, 0]
    assert table.elpd[1] == pytest.approx(by_hand(*ONE.values(), trials, 0.5)[0].sum(), rel=1e-9)


def test_training_subsets_are_nested_balanced_and_never_held_out():
    labels = np.repeat([0, 1, 2], [80, 40, 40])
    plan = make_folds(ln.Trials(np.zeros((160, 2, 1)), labels=labels), 4)
    for tenth, half, whole in zip(thinned(plan, 0.1, 0).folds, thinned(plan, 0.5, 0).folds, plan.folds, strict=True):
        assert set(tenth.train) < set(half.train) < set(whole.train)
        assert list(np.bincount(labels[tenth.train])) == [6, 3, 3]
        assert list(tenth.test) == list(whole.test)


def test_subjects_and_bin_widths_are_ranked_apart(reference):
    first = small.trials()
    # The second subject is the first in other units, with the first's channels absent.
    data = np.full((48, 12, 8), np.nan)
    data[:24, :, :4], data[24:, :, 4:] = first.arrays, 1000 * np.array(first.arrays)
    both = ln.Trials(data, 20.0, np.tile(first.labels, 2), groups=[1] * 24 + [2] * 24)
    result = small.sweep(data=both, subject="each", bin_width=[0.05, 0.1])
    blocks = dict(list(result.table.groupby(["subject", "bin_width"])))
    np.testing.assert_allclose(blocks[1, 0.05].elpd, reference.table.elpd)
    np.testing.assert_allclose(blocks[2, 0.05].elpd_diff, reference.table.elpd_diff, atol=1e-6)
    wide = small.sweep(data=ln.features.bin_mean(first, 0.1), train_fraction=1).table
    np.testing.assert_allclose(blocks[1, 0.1].elpd, wide.elpd)
    assert list(result.winners.index) == [0, 4, 8, 12] and (result.winners.elpd_diff == 0).all()
    assert "4 data sets" in result.verdict and result.data(12).sfreq == 10
    with pytest.warns(ln.FitWarning, match="4 data sets"):
        assert result.best.channels == ["ch0", "ch1", "ch2", "ch3"]


def test_a_mass_is_not_ranked_against_a_density():
    counts = ln.Trials(np.random.default_rng(0).poisson(3, (24, 12, 4)))
    table = small.sweep(ONE | {"poisson": ln.PoissonHMM(2)}, counts).table
    assert list(table.measure) == ["density", "mass"] and list(table.elpd_diff) == [0, 0]


def test_models_without_a_likelihood_are_ranked_by_their_left_out_error():
    result = small.sweep(ln.grid(ln.Smoothed, n_latents=1, width=[0.0, 1.0, 8.0]))
    assert result.table.elpd.isna().all() and result.table.left_out_error.is_monotonic_increasing
    assert "lowest left-out-channel error" in result.verdict and result.simplest.empty
    assert ln.plots.selection.heat_map(result).images[0].get_array().min() == result.table.left_out_error[0]


def test_one_long_recording_is_held_out_in_blocks():
    recording = np.concatenate(small.trials().arrays)
    result = small.sweep(ONE, recording, train_fraction=[0.5, 1])
    compared = ln.compare(ONE, recording, small.ENGINE, small.FOLDS, progress=False)
    assert result.protocol == compared.protocol and "blocks" in result.protocol
    assert result.table.elpd[0] == pytest.approx(compared.table.elpd.iloc[0]) and np.isfinite(result.table.elpd[1])


def test_a_failed_fit_is_a_row_and_the_rest_go_on(reference, monkeypatch, tmp_path):
    run_many = ln.EM.run_many

    def faulty(self, problems, *rest):
        if any(problem.model.stickiness == 7 for problem in problems):
            raise RuntimeError("out of memory")
        return run_many(self, problems, *rest)

    models = small.grid() | small.grid(stickiness=7.0) | {"too big": ln.HMFA(2, 9)}
    with monkeypatch.context() as patch, pytest.warns(ln.FitWarning) as caught:
        patch.setattr(ln.EM, "run_many", faulty)
        patch.setattr("latentneuro.selection.running.runner.fits_at_once", lambda engine: 16)
        table = small.sweep(models, out=tmp_path).table
    np.testing.assert_allclose(table.elpd[:4], reference.table.elpd)
    assert table.error[4] == "RuntimeError: out of memory" and "n_factors is 9" in table.error[5]
    assert sum("No result" in str(warning.message) for warning in caught) == 2
    assert small.sweep(models, out=tmp_path).table.error.notna().sum() == 1


def test_a_subject_with_too_few_trials_is_a_row():
    table = small.sweep(ONE, {"few": small.trials()[:2], "many": small.trials()}, split="stratified").table
    assert list(table.subject) == ["many", "few"] and "3 folds need" in table.error[1]


def test_a_sweep_in_which_everything_fails_says_so():
    result = small.sweep([ln.HMFA(2, 9)], refit=True)
    assert result.verdict.startswith("Every fit failed") and "failed" in repr(result)
    with pytest.raises(ln.InputError, match="n_factors is 9"):
        _ = result.best


def test_a_second_run_redoes_nothing_but_what_is_damaged(reference, tmp_path, fitted):
    first = small.sweep(out=tmp_path, refit=True)
    before = files_in(tmp_path / "fits") | files_in(tmp_path / "scores")
    fitted.clear()
    again = small.sweep(small.grid(stickiness=[500.0, 50.0, 5.0, 0.0]), out=tmp_path, refit=True)
    np.testing.assert_array_equal(again.best.params["means"], first.best.params["means"])
    assert not fitted and before == files_in(tmp_path / "fits") | files_in(tmp_path / "scores")
    pd.testing.assert_frame_equal(again.table, first.table, check_exact=True)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "sweep.csv").elpd, reference.table.elpd)
    assert ln.load(next(tmp_path.glob("fits/*fold0.npz"))).model.n_states == 2
    next(tmp_path.glob("scores/*fold1.npz")).write_bytes(b"PK")
    small.assert_same(small.sweep(out=tmp_path).table, reference.table)
    assert len(fitted) == 1


def test_a_folder_from_other_data_or_settings_is_refused_untouched(tmp_path):
    small.sweep(ONE, out=tmp_path)
    before, trials = files_in(tmp_path), small.trials()
    nudged = np.array(trials.arrays)
    nudged[7, 3, 1] += 1e-9
    for message, change in [
        ("data differ", {"data": trials.replace(data=nudged)}),
        ("data differ", {"data": trials.replace(labels=trials.labels[::-1])}),
        ("models differ", {"models": small.grid(stickiness=6.0)}),
        ("models differ", {"models": small.grid(stickiness=5.0, prior=ln.Prior(variance=0.1))}),
        ("models differ", {"train_fraction": 0.5}),
        ("seed was 0, not 1", {"seed": 1}),
        ("folds was 3, not 2", {"folds": 2}),
        ("metrics was", {"metrics": "nmi"}),
        ("max_iter was 40, not 41", {"method": dataclasses.replace(small.ENGINE, max_iter=41)}),
    ]:
        with pytest.raises(ln.InputError, match=message):
            small.sweep(**{"models": ONE, "out": tmp_path} | change)
    assert files_in(tmp_path) == before
    small.sweep(ONE, out=tmp_path, method=dataclasses.replace(small.ENGINE, batch_size=6))
    (tmp_path / "sweep.json").unlink()
    with pytest.raises(ln.InputError, match="from other work"):
        small.sweep(ONE, out=tmp_path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": []}, "no models"),
        ({"models": [ln.HMFA]}, "Expected a model"),
        ({"metrics": ["r2"]}, "metrics must be one of"),
        ({"subject": ["S9"]}, "no subject 'S9'"),
        ({"bin_width": 50}, "in seconds"),
        ({"folds": 1}, "folds must be"),
        ({"client": "a scheduler"}, "dask.distributed.Client"),
    ],
)
def test_bad_options_are_refused_before_the_folder_is_made(options, message, tmp_path):
    with pytest.raises(ln.InputError, match=message):
        small.sweep(out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_the_command_writes_its_files_resumes_and_refuses(tmp_path, capsys, fitted):
    trials, files = small.trials(), [str(tmp_path / f"{name}.npz") for name in ("a", "b")]
    for file, scale in zip(files, (1, 2), strict=True):
        np.savez(file, data=np.exp(scale * np.array(trials.arrays)).repeat(2, axis=1), labels=trials.labels, sfreq=40)
    table = 'model = "GaussianHMM"\nn_states = 2\ncovariance = "diag"\n'
    (tmp_path / "grid.toml").write_text(f'subject = "each"\n["=1+1"]\n{table}["$b$"]\n{table}stickiness = 500.0\n')
    (tmp_path / "em.toml").write_text('method = "em"\nrestarts = 2\nmax_iter = 40\ntol = 1e-4\n')
    out = tmp_path / "run"
    command = ["sweep", *files, "--models", str(tmp_path / "grid.toml"), "--inference", str(tmp_path / "em.toml")]
    command += ["--folds", "3", "--bin-widths", "0.05", "--log", "--train-fractions", "0.5", "1", "--out", str(out)]
    assert main(command) == 0
    written = pd.read_csv(out / "sweep.csv").set_index(["model", "subject", "train_fraction"])
    assert written.elpd["'=1+1", "a", 1] == pytest.approx(small.sweep(small.grid(stickiness=2.0)).table.elpd[0])
    assert list(pd.read_csv(out / "class_tests.csv").comparisons) == [4, 2, 2]
    assert all((out / name).exists() for name in ("sweep.png", "report.html", "best_fit_row4.npz", "states.csv"))
    fitted.clear()
    assert main(command) == 0 and not fitted
    assert main([*command, "--seed", "1"]) == 2
    assert "holds another sweep" in capsys.readouterr().err


def test_figures_show_the_table():
    import matplotlib.pyplot as plt

    result = small.sweep(small.grid() | {"big": ln.HMFA(2, 9)}, train_fraction=[0.5, 1])
    half = result.table.query("train_fraction == 0.5 and model != 'big'").sort_values("stickiness")
    ax = ln.plots.selection.heat_map(result, train_fraction=0.5)
    np.testing.assert_allclose(ax.images[0].get_array()[0].compressed(), half.elpd_diff)
    assert "failed" in [text.get_text() for text in ax.texts]
    assert len(ln.plots.selection.learning_curves(result, model="GaussianHMM").lines) == 4
    with pytest.raises(ln.InputError, match="value must be one of 'elpd_diff'"):
        ln.plots.selection.heat_map(result, "nmi")
    plt.close("all")


def test_compiled_programs_are_dropped_when_there_are_many(monkeypatch):
    cleared, gate = [], jobs._Gate()
    monkeypatch.setattr("jax.clear_caches", lambda: cleared.append(program))
    for program in range(2 * jobs._PROGRAMS_KEPT + 1):
        for _ in range(2):
            with gate.passing(program, True):
                pass
    assert cleared == [jobs._PROGRAMS_KEPT, 2 * jobs._PROGRAMS_KEPT]


@pytest.mark.slow
def test_a_bayesian_engine_sweeps_and_resumes(tmp_path):
    options = {"method": ln.SVI(steps=200, draws=50, restarts=1), "out": tmp_path, "refit": True}
    first, again = small.sweep(ONE, **options), small.sweep(ONE, **options)
    assert first.table.elpd[0] == pytest.approx(small.sweep(ONE).table.elpd[0], rel=0.02)
    np.testing.assert_array_equal(again.best.draws["means"], first.best.draws["means"])


@pytest.mark.slow
def test_the_true_sizes_are_the_simplest_adequate_ones():
    trials = ln.datasets.ecog(60, 40, 12, n_states=3, n_factors=2).trials
    result = ln.sweep(ln.grid(ln.HMFA, n_states=[2, 3, 4], n_factors=[1, 2, 3]), trials, refit=False)
    assert result.simplest[["n_states", "n_factors"]].to_numpy().tolist() == [[3, 2]]


@pytest.mark.slow
def test_mixtures_over_trials_are_scored_by_their_clusters():
    data = np.array(small.trials().arrays)
    data[::2] += 20
    mixtures = ln.grid(ln.MixtureOfHMMs, component=ln.GaussianHMM(2, "diag"), n_clusters=[1, 2])
    table = small.sweep(mixtures, ln.Trials(data, labels=np.arange(24) % 2), metrics="accuracy").table
    np.testing.assert_allclose(table.sort_values("n_clusters")[["nmi", "accuracy"]], [[0, 0.5], [1, 1]], atol=1e-12)

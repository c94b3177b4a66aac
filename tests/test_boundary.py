"""What is checked at the public boundary: data, settings and saved files."""

import json
import subprocess
import sys

import numpy as np
import pytest

import latentneuro as ln
from latentneuro.data.dataset import measure
from latentneuro.selection.folds import make_folds

pytestmark = pytest.mark.filterwarnings("ignore::latentneuro.FitWarning")
X = np.random.default_rng(0).normal(size=(4, 10, 3))


@pytest.fixture(scope="module")
def fit():
    return ln.fit(
        ln.GaussianHMM(2, "diag"), ln.Trials(X, channels=["a", "b", "<c>"]), ln.EM(restarts=1), progress=False
    )


def test_trials_keep_their_facts_through_a_selection():
    trials = ln.Trials([X[0], X[1, :4], X[2]], 20, list("xyz"), groups=[1, 1, 2], inputs=[X[0], X[1, :4], X[2]])
    chosen = trials[[2, 1]]
    assert (chosen.labels.tolist(), chosen.groups.tolist(), chosen.lengths.tolist()) == (["z", "y"], [2, 1], [10, 4])
    np.testing.assert_array_equal(chosen.inputs[1], X[1, :4])
    assert len(trials[trials.labels == "x"]) == len(ln.Trials(X[0])) == 1
    assert np.isnan(ln.Trials(np.ma.masked_greater(X, 1)).arrays).sum() == (X > 1).sum()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ln.Trials(X[0, :, 0]), r"shape \(10,\)"),
        (lambda: ln.Trials(X * 1j), "complex"),
        (lambda: ln.Trials([X[0], X[0, :0]]), "Trial 1"),
        (lambda: ln.Trials(X, labels=[1, 2]), "each of the 4 trials"),
        (lambda: ln.Trials(X, channels=["a"]), "1 names"),
        (lambda: ln.Trials(X, sfreq=0), "sfreq"),
        (lambda: ln.HMFA(0, 1), "n_states"),
        (lambda: ln.HMFA(2, 1.5), "n_factors"),
        (lambda: ln.HMFA(2, 1, noise="cipn"), "'shared', 'per_state'"),
        (lambda: ln.GaussianHMM(2, allowed=[[1, 1], [0, 0]]), "state 1"),
        (lambda: ln.GaussianHMM(2, frozen=["means"]), "'means' is frozen but has no value"),
        (lambda: ln.GaussianHMM(2, prior={"mean": 1}), "mean_scale"),
        (lambda: ln.EM(precision="half"), "precision"),
        (lambda: ln.fit(X, ln.GMM(2)), "model comes first"),
        (lambda: ln.Trials(3.0), "is a float"),
        (lambda: ln.compare([ln.GMM(1)], ln.Trials(X, groups=[0, 1, np.nan, 1]), folds=2), "Trial 2 has no group"),
        (lambda: ln.fit(ln.HMFA, X), "Expected a model"),
        (lambda: ln.fit(ln.GMM(2), X, method="mcmc"), "'em', 'svi', 'nuts'"),
        (lambda: ln.fit(ln.GMM(2, start={"mean": 0}), X), "'mean'.*'means'"),
        (lambda: ln.fit(ln.GMM(2, start={"means": [0, 1]}), X), r"needs \(2, 3\)"),
        (lambda: ln.fit(ln.GMM(2, start={"weights": [0.5, 0.6]}), X), "sum to 1"),
        (lambda: ln.fit(ln.GMM(1, "tied", start={"covariances": np.ones((3, 3))}), X), "definite"),
        (lambda: ln.fit(ln.GaussianHMM(10**6), X), r"needs about [\d,.e+]+ GB"),
        (lambda: ln.fit(ln.GaussianHMM(2), np.broadcast_to(np.float32(1), (10**4, 10**6, 10**3))), r"about .* GB"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ln.InputError, match=message):
        call()


def test_the_constructor_reads_epochs_frames_and_nested_lists_as_fit_does():
    import mne
    import pandas as pd

    epochs = mne.EpochsArray(X.mT, mne.create_info(list("abc"), 20, "eeg"), verbose=False)
    frame = pd.DataFrame(X.reshape(-1, 3), columns=list("abc")).assign(trial=np.repeat(range(4), 10))
    for trials in (ln.Trials(epochs, labels=list("wxyz")), ln.Trials(frame, 20, list("wxyz"))):
        np.testing.assert_array_equal(trials.arrays, X)
        assert (trials.channels, trials.sfreq, trials.labels.tolist()) == (list("abc"), 20, list("wxyz"))
    np.testing.assert_array_equal(ln.Trials(X[0].tolist()).arrays, X[:1])
    np.testing.assert_array_equal(ln.Trials(X.tolist()).arrays, X)


@pytest.mark.filterwarnings("error")
def test_numpy_integers_are_plain_settings():
    assert repr(ln.HMFA(*np.arange(2, 4))) == "HMFA(n_states=2, n_factors=3, noise='shared')"


def test_missing_labels_and_a_transposed_array_are_pointed_out():
    with pytest.warns(ln.FitWarning, match="Trial 1, 3 has no label"):
        make_folds(ln.Trials(X, labels=["a", None, "a", np.nan]), 2)
    assert "transpose" in measure(ln.Trials(X[0].T)).warnings[0]


def test_ctrl_c_ends_a_command_at_once_and_leaves_no_partial_file(tmp_path):
    script = """
import signal, sys
import latentneuro.cli.demo, latentneuro.selection.candidates
from latentneuro.cli import main
from latentneuro._support.files import atomic
def interrupted(*arguments):
    with atomic("result.csv"):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            pass  # as a garbage-collection callback would
latentneuro.cli.demo.run_comparison = interrupted
latentneuro.selection.candidates.static_models = lambda *arguments, **options: {}
sys.exit(main(["demo"]))
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (done.returncode, list(tmp_path.iterdir())) == (130, [])
    assert "Interrupted" in done.stderr


def test_channels_are_matched_by_name(fit):
    named = dict(zip(["<c>", "a", "b"], X[0, 0, [2, 0, 1]], strict=True))
    np.testing.assert_array_equal(fit.online().step(named), fit.online().step(X[0, 0]))
    shuffled = ln.Trials(X[..., [2, 0, 1]], channels=["<c>", "a", "b"])
    np.testing.assert_array_equal(fit.log_likelihood(shuffled), fit.log_likelihood(X))
    with pytest.raises(ln.InputError, match=r"2 channels.*fitted to 3"):
        fit.states(X[..., :2])
    with pytest.raises(ln.InputError, match="GaussianHMM has no factors"):
        fit.latents(X)
    assert "&lt;c&gt;" in shuffled._repr_html_()


def test_an_artefact_does_not_set_the_scale_but_a_sparse_unit_does():
    x = np.random.default_rng(0).normal(size=(2000, 3))
    x[7, 0], x[:, 1], x[:, 2] = 1e4, np.arange(2000) == 5, np.random.default_rng(1).poisson(0.2, 2000)
    measured = measure(ln.Trials(x))
    np.testing.assert_allclose(measured.scaling.scale, [1, *x[:, 1:].std(0)], rtol=0.03)
    assert measured.warnings == []


def test_damaged_foreign_and_newer_files_are_refused(fit, tmp_path):
    fit.save(path := tmp_path / "fit.npz")
    whole = path.read_bytes()
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    for damaged in (whole[: len(whole) // 2], b"", whole[:300] + bytes(20) + whole[320:]):
        path.write_bytes(damaged)
        with pytest.raises(ln.InputError, match="damaged"):
            ln.load(path)
    newer = json.loads(arrays["latentneuro"].tobytes()) | {"format": 2}
    np.savez(path, **arrays | {"latentneuro": np.frombuffer(json.dumps(newer).encode(), np.uint8)})
    with pytest.raises(ln.InputError, match=r"format version 2.*Upgrade"):
        ln.load(path)
    np.savez(path, data=X)
    with pytest.raises(ln.InputError, match=r"use ln\.read"):
        ln.load(path)


def test_an_interrupted_save_keeps_the_earlier_file(fit, tmp_path, monkeypatch):
    fit.save(path := tmp_path / "fit.npz")
    before = path.read_bytes()

    def interrupted(file, **arrays):
        file.write(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "savez", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == before


def test_importing_and_help_load_nothing_heavy_and_a_fit_leaves_jax_as_it_was():
    script = """
import sys
import latentneuro as ln
from latentneuro.cli import main
main(["--help"]), main(["compare", "--help"])
assert not {"jax", "pandas", "scipy", "matplotlib", "mne", "sklearn", "arviz"} & set(sys.modules)
import jax, numpy as np
fit = ln.fit(ln.GMM(1, "diag"), np.arange(6.0).reshape(3, 2))
assert fit.params["means"].dtype == np.float64 and jax.numpy.ones(1).dtype == np.float32
assert not {"pandas", "matplotlib", "mne", "sklearn", "arviz"} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr

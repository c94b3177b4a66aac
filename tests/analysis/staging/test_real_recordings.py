import numpy as np
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import cohen_kappa_score

import latentneuro as ln
from latentneuro.analysis.staging import Evoked, evaluate_stages, fit_stages
from latentneuro.cli import main

pytestmark = pytest.mark.realdata


@pytest.mark.slow
def test_sleep_staging_at_the_defaults_beats_lda(data_folder):
    files = [dict(np.load(path)) for path in sorted((data_folder / "sleep_stages").glob("*.npz"))]
    features, stages = ([file[name] for file in files] for name in ("features", "stages"))
    peer = []
    for index in range(len(files)):
        rest = (np.concatenate(values[:index] + values[index + 1 :]) for values in (features, stages))
        peer.append(cohen_kappa_score(stages[index], LinearDiscriminantAnalysis().fit(*rest).predict(features[index])))
    result = evaluate_stages(features, stages)
    print(result, f"causal {result.table['causal_kappa'].mean():.3f}, LDA {np.mean(peer):.3f}", np.round(peer, 3))
    assert np.mean(peer) == pytest.approx(0.716, abs=0.002)
    assert result.kappa > np.mean(peer)


def test_the_command_takes_the_sleep_files_as_they_are(data_folder, tmp_path, capsys):
    files = sorted(map(str, (data_folder / "sleep_stages").glob("*.npz")))[:3]
    assert main(["stage", *files, "--embedding", "discriminant", "--mixtures", "1", "--out", str(tmp_path)]) == 0
    assert "Staging of 3 held-out subjects" in capsys.readouterr().out
    assert set(ln.load(tmp_path / "stager.npz").stages) == {"wake", "N1", "N2", "N3", "REM"}


def test_wavelets_and_embedding_put_an_unseen_subjects_trials_together(data_folder):
    trials = ln.read(data_folder / "eeg_evoked" / "eegdata.npz", labels="group")
    subjects = [trials[trials.groups == name] for name in np.unique(trials.groups)]
    labels = [own.labels for own in subjects]
    options = {"evoked": Evoked(trials.sfreq, n_baseline=5), "n_delays": 1, "n_dimensions": 5, "n_mixtures": 1}
    points = np.concatenate(fit_stages(subjects[::2], labels[::2], **options).embed(subjects[1::2]))
    assert points.shape == (50, 5)

    def spread_of_means(order):
        return points[order].reshape(10, 5, 5).mean(1).var(0).sum()

    rng = np.random.default_rng(0)
    shuffled = [spread_of_means(rng.permutation(50)) for _ in range(500)]
    print(f"p = {np.mean(np.array(shuffled) >= spread_of_means(np.arange(50))):.3f}")
    assert spread_of_means(np.arange(50)) > np.quantile(shuffled, 0.95)

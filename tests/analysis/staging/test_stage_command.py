import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from reference.thesis_table import LABELS, rats

import latentneuro as ln
from latentneuro.cli import main

QUICK = ["--delays", "4", "--dimensions", "5", "--n-baseline", "20"]


def run(*arguments):
    return main(["stage", *map(str, arguments)])


def test_evoked_potentials_as_trials_are_learned_and_tested(animals, tmp_path):
    chosen = [0, 1, 2]
    data, stages = (np.concatenate([values[index] for index in chosen]) for values in animals[:2])
    file = tmp_path / "cohort.npz"
    np.savez(file, data=data[..., None], stages=stages, subject=np.repeat(["=a", "$b$", "c"], 120), sfreq=500)
    flags = ["--layout", "trials,time,channels", "--allowed", "epileptogenesis", "--warn", "chronic"]
    assert run(file, *QUICK, *flags, "--out", tmp_path) == 0
    table = pd.read_csv(tmp_path / "stages.csv")
    assert table["label"].tolist() == stages.tolist()
    assert (table["stage"] == table["label"]).mean() > 0.6
    assert pd.read_csv(tmp_path / "onsets.csv")["subject"].tolist() == ["'=a", "$b$", "c"]
    assert {"waveforms.png", "confusion.png", "course-03.png"} <= {path.name for path in tmp_path.iterdir()}


def test_evoked_potentials_as_rows_are_learned_and_applied_to_an_unlabelled_animal(animals, tmp_path, capsys):
    files = [tmp_path / f"rat{index}.npz" for index in range(3)]
    for index in (1, 2):
        np.savez(files[index], data=animals.waveforms[index], stages=animals.stages[index], sfreq=500)
    np.savez(files[0], data=animals.waveforms[0], sfreq=500)
    assert run(*files[1:], "--evoked", *QUICK, "--folds", 0, "--out", tmp_path) == 0
    saved = tmp_path / "stager.npz"
    assert run(files[0], "--layout", "time,channels", "--stager", saved, "--warn", "chronic", "--out", tmp_path) == 0
    table = pd.read_csv(tmp_path / "stages.csv")
    expected = ln.load(saved).probabilities(animals.waveforms[:1], causal=True)[0]
    np.testing.assert_allclose(table.filter(like="causal_p_"), expected, atol=1e-12)
    assert not table["alarm"][:30].any()

    np.savez(files[0], data=animals.waveforms[0], sfreq=1000)
    assert run(files[0], "--layout", "time,channels", "--stager", saved, "--out", tmp_path) == 2
    assert "fitted at 500 Hz" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--warn", "cronic"], "--warn names 'cronic'"),
        (["--allowed", "baseline"], "FROM:TO"),
        (["--allowed", "baseline:silent"], "rules out"),
        (["--stager", "other.npz", "--refine"], "--refine is for learning"),
        (["--threshold", "2"], "threshold"),
        (["--folds", "1"], "folds"),
        (["--evoked"], "sampling rate is unknown"),
    ],
)
def test_bad_flags_are_refused_before_anything_is_fitted(flags, message, tmp_path, capsys):
    np.savez(tmp_path / "rat.npz", features=rats(1, np.random.default_rng(0))[0], stages=LABELS)
    assert run(tmp_path / "rat.npz", *flags, "--out", tmp_path) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "stager.npz").exists()


def test_a_course_shows_labels_in_the_colours_of_their_stages():
    ax = ln.plots.staging.course(np.eye(2)[[0, 0, 1]], ["z", "_a"], ["_a", None, "z"], interval=0.5, unit="h")
    assert ax.collections[-1].get_array().tolist() == [[1, None, 0]]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["z", "_a"]
    assert (ax.get_xlim(), ax.get_xlabel()) == ((0, 1.5), "Time (h)")
    plt.close(ax.figure)

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import latentneuro as ln
from latentneuro.cli import main

QUICK = ["--compare", "0", "--surrogates", "0", "--folds", "2"]


@pytest.fixture
def arrays(reaches):
    return [np.concatenate(trials.arrays) for trials in reaches[:2]]


def test_a_file_of_two_matrices_needs_no_flags(arrays, tmp_path, capsys):
    np.savez(tmp_path / "session.npz", spikes=arrays[0], hand=arrays[1])
    flags = ["--keep", "0.9", "--compare", "2", "--surrogates", "3", "--folds", "2", "--out", str(tmp_path)]
    assert main(["decode", str(tmp_path / "session.npz"), *flags]) == 0
    decoder, table = ln.load(tmp_path / "decoder.npz"), pd.read_csv(tmp_path / "channels.csv")
    assert_allclose(decoder.modulation_depth(), ln.analysis.calibrate_decoder(*arrays).modulation_depth())
    assert table["used"].sum() == decoder.used.sum() < 12
    figures = {"decoded", "depth", "cumulative", "dropping", "tuning", "selection"}
    assert {path.stem for path in tmp_path.glob("*.png")} == figures
    assert "Chance" in capsys.readouterr().out


def test_channel_names_in_the_file_stay_text(arrays, tmp_path):
    names = ["=1+1", "$\\bad$", *"abcdefghij"]
    np.savez(tmp_path / "session.npz", spikes=arrays[0], hand=arrays[1], channels=names)
    assert main(["decode", str(tmp_path / "session.npz"), "--out", str(tmp_path), *QUICK]) == 0
    assert set(pd.read_csv(tmp_path / "channels.csv")["channel"]) == {"'=1+1", *names[1:]}


def test_kinematic_columns_are_binned_alike_and_kept_out_of_the_neural_data(arrays, reaches, tmp_path):
    columns = [*reaches.neural.channels, "vx", "vy"]
    pd.DataFrame(np.hstack([arrays[0], arrays[1][:, 2:]]), columns=columns).to_csv(tmp_path / "all.csv", index=False)
    flags = ["--kinematics", "vx,vy", "--sfreq", "20", "--bin-width", "0.1", "--out", str(tmp_path), *QUICK]
    assert main(["decode", str(tmp_path / "all.csv"), *flags]) == 0
    decoder = ln.load(tmp_path / "decoder.npz")
    assert (decoder.channels, decoder.state_names, decoder.sfreq) == (columns[:12], ["vx", "vy"], 10)
    expected = ln.analysis.calibrate_decoder(
        arrays[0].reshape(-1, 2, 12).sum(1), arrays[1][:, 2:].reshape(-1, 2, 2).mean(1)
    )
    assert_allclose(decoder.model.tuning, expected.model.tuning)


def test_kinematics_in_a_file_of_their_own(arrays, tmp_path, capsys):
    spikes, hand = (str(tmp_path / name) for name in ("spikes.npy", "hand.npy"))
    np.save(spikes, arrays[0])
    np.save(hand, arrays[1])
    assert main(["decode", spikes]) == 2
    assert "--kinematics" in capsys.readouterr().err
    assert main(["decode", spikes, "--kinematic-files", hand, "--out", str(tmp_path), *QUICK]) == 0
    expected = ln.analysis.decoding.evaluate_decoder(*arrays, folds=2).scores["correlation"]
    assert_allclose(pd.read_csv(tmp_path / "scores.csv")["correlation"], expected)


@pytest.mark.realdata
def test_the_pinball_files_as_they_are(data_folder, tmp_path):
    training, test = (str(data_folder / "spikes_pinball" / f"midterm_{part}.mat") for part in ("train", "test"))
    assert main(["decode", training, "--test", test, "--out", str(tmp_path), *QUICK]) == 0
    assert_allclose(pd.read_csv(tmp_path / "scores.csv")["correlation"], [0.785, 0.920, 0.761, 0.884], atol=6e-4)
    assert pd.read_csv(tmp_path / "channels.csv")["index"][:6].tolist() == [26, 40, 11, 9, 23, 30]


def test_the_matrices_of_a_matlab_file_are_told_from_its_text_and_vectors(arrays, tmp_path):
    from scipy.io import savemat

    savemat(tmp_path / "session.mat", {"spikes": arrays[0], "hand": arrays[1], "note": "a: (1, 2)", "ids": [3, 4, 5]})
    assert main(["decode", str(tmp_path / "session.mat"), "--out", str(tmp_path), *QUICK]) == 0
    assert ln.load(tmp_path / "decoder.npz").model.tuning.shape == (12, 4)

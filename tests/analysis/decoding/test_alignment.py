import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import latentneuro as ln
from latentneuro.analysis.decoding.alignment import aligned
from latentneuro.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::latentneuro.FitWarning")
QUICK = ["--compare", "0", "--surrogates", "0", "--folds", "2"]


def clock(start, count, sfreq, **facts):
    """A signal whose value is its time."""
    return ln.Trials(start + np.arange(count)[:, None] / sfreq, sfreq, onsets=[start], **facts)


@pytest.mark.parametrize(("sfreq", "lateness"), [(10, 0), (4, 0), (50, 0.04)])
def test_kinematics_are_taken_at_the_neural_samples_of_the_shared_span(sfreq, lateness):
    with pytest.warns(ln.FitWarning, match="They share 8 s of the 10 s"):
        neural, movement = aligned(clock(0, 100, 10), clock(2, 20 * sfreq, sfreq))
    assert_allclose(neural.arrays[0][:, 0], np.arange(20, 100) / 10)
    assert_allclose(movement.arrays[0], neural.arrays[0] + lateness, atol=1e-9)


def test_a_clock_may_start_below_zero():
    tables = [pd.DataFrame({"time": times, "a": times}) for times in np.arange(100) / 10 + [[-2], [0]]]
    neural, movement = aligned(*map(ln.Trials, tables))
    assert_allclose([neural.arrays[0][:, 0], movement.arrays[0][:, 0]], [np.arange(80) / 10] * 2, atol=1e-9)


def test_windows_shifted_on_purpose_stay_as_they_are():
    recording = clock(0, 100, 10, events=[[(2, 0, "go"), (6, 0, "go")]])
    pair = [ln.features.epoch(recording, "go", window) for window in ((0, 1), (0.2, 1.2))]
    assert aligned(*pair) == tuple(pair)


def test_clocks_that_share_no_time_are_questioned():
    with pytest.warns(ln.FitWarning, match="paired in order"):
        aligned(clock(0, 100, 10), clock(500, 100, 10))
    with pytest.raises(ln.InputError, match="share no time"):
        aligned(clock(0, 100, 10), clock(500, 90, 10))


@pytest.mark.parametrize("count", [1, 2])
def test_the_command_aligns_files_by_their_clocks_before_it_bins(tmp_path, count):
    rng = np.random.default_rng(0)
    for number in range(count):
        times, hand = np.arange(1200) / 20, rng.normal(size=1200)
        neural = {f"unit {at}, left": hand * (at + 1) + 0.01 * rng.normal(size=1200) for at in range(3)}
        pd.DataFrame({"time": times, **neural}).to_csv(tmp_path / f"neural{number}.csv", index=False)
        pd.DataFrame({"time": times, "x": hand})[7 + number :].to_csv(tmp_path / f"hand{number}.csv", index=False)
    neural, hands = (sorted(map(str, tmp_path.glob(f"{name}?.csv"))) for name in ("neural", "hand"))
    flags = ["--channels", "unit 0, left", "unit 2, left", "--bin-width", "0.2", "--out", str(tmp_path), *QUICK]
    assert main(["decode", *neural, "--kinematic-files", *hands, *flags]) == 0
    assert pd.read_csv(tmp_path / "scores.csv")["correlation"].min() > 0.999
    assert ln.load(tmp_path / "decoder.npz").channels == ["unit 0, left", "unit 2, left"]


def test_recordings_of_mne_are_aligned_by_their_dates_and_crops(tmp_path):
    rng = np.random.default_rng(0)
    hand = rng.normal(size=(1, 1200))

    def raw(values, kind, date):
        return mne.io.RawArray(values, mne.create_info(len(values), 20, kind), verbose="error").set_meas_date(date)

    neural = raw(1e-5 * (hand + 0.01 * rng.normal(size=(3, 1200))), "eeg", 100)
    movement = raw(hand[:, 40:], "misc", 102).crop(1)
    assert ln.analysis.decoding.evaluate_decoder(neural, movement, folds=2).correlation > 0.999
    files = [str(tmp_path / f"{name}_raw.fif") for name in ("neural", "hand")]
    for recording, file in zip((neural, movement), files, strict=True):
        recording.save(file, verbose="error")
    assert main(["decode", files[0], "--kinematic-files", files[1], "--out", str(tmp_path), *QUICK]) == 0
    assert pd.read_csv(tmp_path / "scores.csv")["correlation"].min() > 0.999
    with pytest.warns(ln.FitWarning, match="taken to begin together"):
        made = raw(hand[:, 60:], "misc", None)
        assert ln.analysis.decoding.evaluate_decoder(neural.crop(3), made, folds=2).correlation > 0.999


def test_a_test_on_the_calibration_data_is_questioned(reaches, recwarn):
    neural, kinematics = reaches[:2]
    half = len(neural) // 2
    ln.analysis.decoding.evaluate_decoder(neural[:half], kinematics[:half], test=(neural[half:], kinematics[half:]))
    assert "reused_data" not in [getattr(item.message, "kind", None) for item in recwarn]
    with pytest.warns(ln.FitWarning, match="100% of the test data are also in the calibration"):
        ln.analysis.decoding.evaluate_decoder(neural, kinematics, test=(neural[half:], kinematics[half:]))

"""Every sample at its own time. Most signals here hold their own sample numbers, so that a shift shows."""

import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from reference.recordings import write_brainvision, write_edf, write_eeglab, write_persyst

import latentneuro as ln
from latentneuro import features

pytestmark = pytest.mark.filterwarnings("ignore::latentneuro.FitWarning")
COUNT = np.arange(1000.0)
PAIR = np.column_stack([COUNT, -COUNT])


def raw_of(values):
    return mne.io.RawArray(1e-6 * values.T, mne.create_info(["C3", "C4"], 100, "eeg"), verbose="error")


def paused_edf(folder):
    notes = [(3.8, 0, "cue"), (27, 0, "cue")]
    return write_edf(folder / "x.edf", {"C3": COUNT, "C4": -COUNT}, 10, [*range(4), *range(24, 30)], notes)


def paused_brainvision(folder):
    dates = ["New Segment,,1,1,0,20210101120000000000", "New Segment,,401,1,0,20210101120024000000"]
    return write_brainvision(folder / "x.vhdr", PAIR, [*dates, "S,cue,381,1,0", "S,cue,701,1,0"])


def paused_eeglab(folder, name="x.set"):
    return write_eeglab(folder / name, PAIR.T, [("cue", 381.0, 0.0), ("boundary", 400.5, 2000.0), ("cue", 701.0, 0.0)])


def paused_matlab(folder):
    return paused_eeglab(folder, "x.mat")


def paused_persyst(folder):
    times = {0: 86390.0, 200: 86392.001, 400: 14.001}
    return write_persyst(folder / "x.lay", PAIR, times, {3.8: "cue", 7: "cue"})


def paused_table(folder):
    marker = np.isin(COUNT, [380, 700]).astype(int)
    table = pd.DataFrame({"time": COUNT / 100 + 20 * (COUNT >= 400), "C3": COUNT, "C4": -COUNT, "Marker": marker})
    table.to_csv(folder / "x.csv", index=False)
    return folder / "x.csv"


def paused_arrays(folder):
    labels = np.where(np.isin(COUNT, [380, 700]), "cue", "")
    np.savez(folder / "x.npz", data=PAIR, times=COUNT / 100 + 20 * (COUNT >= 400), labels=labels)
    return folder / "x.npz"


def numbers(trials):
    return [array[:, 0] * (1e6 if trials.unit == "V" else 1) for array in trials.arrays]


@pytest.mark.parametrize("mmap", [False, True])
@pytest.mark.parametrize(
    "write", [paused_edf, paused_brainvision, paused_eeglab, paused_matlab, paused_persyst, paused_table, paused_arrays]
)
def test_a_pause_divides_the_recording_and_no_epoch_crosses_it(tmp_path, monkeypatch, write, mmap):
    monkeypatch.setattr("latentneuro.data.chunks._VALUES_IN_A_BLOCK", 74)
    with pytest.warns(ln.FitWarning, match="pause or a join at 24"):
        trials = ln.read(write(tmp_path), mmap=mmap, groups=["ann"])
    assert (trials.lengths.tolist(), trials.groups.tolist()) == ([400, 600], ["ann", "ann"])
    assert_allclose(trials.onsets, [0, 24])
    assert_allclose(np.concatenate(numbers(trials)), COUNT)
    with pytest.warns(ln.FitWarning, match="Dropped 1 of 2 epochs that run across a pause"):
        epochs = features.epoch(trials, "*", (0, 0.5))
    assert_allclose(numbers(epochs), [COUNT[700:750]])
    assert_allclose(epochs.onsets, [27])
    # MNE's Raw has no pauses, so the state belongs at its sample 700.
    assert_allclose(ln.io.to_annotations([np.zeros(50, int)], epochs).onset, [7])


def test_a_window_and_a_baseline_are_on_the_recordings_axis(tmp_path):
    trials = ln.read(paused_edf(tmp_path))
    cropped = features.crop(trials, (3, 25))
    assert_allclose(numbers(cropped), [COUNT[300:400], COUNT[400:500]])
    table = ln.io.states_table([np.zeros(100, int)] * 2, cropped)
    assert_allclose(table["time"][[0, 99, 100]], [3, 3.99, 24])
    visits = ln.analysis.states.visits([np.zeros(100, int)] * 2, cropped)
    assert_allclose(visits[["onset", "end"]], [[3, 4], [24, 25]])
    assert_allclose(numbers(features.crop(trials, (25, 26))), [COUNT[500:600]])
    levelled = features.normalise_baseline(trials, (0, 1), method="subtract")
    assert_allclose(np.concatenate(numbers(levelled)), COUNT - 49.5)
    with pytest.raises(ln.InputError, match="lies in a pause"):
        features.crop(trials, (5, 20))


def test_a_stretch_shorter_than_a_bin_is_dropped(tmp_path):
    with pytest.warns(ln.FitWarning, match="Dropped 1 of 2 stretches"):
        binned = features.bin_mean(ln.read(paused_edf(tmp_path)), 5)
    assert_allclose(numbers(binned), [[649.5]])


def test_a_discontinuous_edf_opened_by_mne_is_pointed_out(tmp_path):
    with pytest.warns(ln.FitWarning, match="MNE closes any pauses"):
        ln.Trials(mne.io.read_raw(paused_edf(tmp_path), verbose="error"))


def test_records_that_overlap_are_refused(tmp_path):
    with pytest.raises(ln.InputError, match=r"Record 2 starts at 1\.5 s"):
        ln.read(write_edf(tmp_path / "x.edf", {"C3": COUNT[:300]}, 3, [0, 1, 1.5]))


def test_biosemi_marks_a_restart_in_its_status_channel(tmp_path):
    status = np.full(1000, 2**20)
    status[[0, 1, 400, 401]] += 2**16
    status[700:710] += 9
    trials = ln.read(write_edf(tmp_path / "x.bdf", {"C3": COUNT, "Status": status}, 10))
    assert (trials.lengths.tolist(), trials.events) == ([400, 600], [[], [(3, 0, "9")]])


def test_each_side_of_a_join_is_filtered_alone_and_keeps_what_was_given_for_the_whole():
    noise = np.random.default_rng(0).normal(size=(2, 500, 2)) + np.array([0, 900])[:, None, None]
    joined = mne.concatenate_raws([raw_of(part) for part in noise], verbose="error")
    assert_array_equal(
        features.band_pass(joined, (2, 20)).arrays, [features.band_pass(raw_of(x), (2, 20)).arrays[0] for x in noise]
    )
    trials = ln.Trials(joined, labels=["rest"], inputs=PAIR, events=[[(6, 0, "go")]])
    assert (trials.labels.tolist(), trials.events) == (["rest", "rest"], [[], [(1, 0, "go")]])
    assert_array_equal(trials.inputs, PAIR.reshape(2, 500, 2))


def test_skipped_acquisition_is_left_out():
    trials = ln.Trials(raw_of(PAIR).set_annotations(mne.Annotations([2], [3], ["BAD_ACQ_SKIP"])))
    assert_allclose(np.concatenate(numbers(trials)), np.r_[:200, 500:1000])
    assert trials.onsets.tolist() == [0, 5]


@pytest.mark.parametrize("seed", range(12))
def test_streaming_an_edf_of_any_rates_equals_reading_it_whole(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    rates = dict(zip(["C3", "Cz", "C4", "ECG"], rng.choice([20, 50, 100, 128], 4), strict=True))
    signals = {name: rng.integers(-500, 500, 6 * rate) for name, rate in rates.items()}
    path = write_edf(tmp_path / "x.edf", signals, 6, [0, 1, 2, 9, 10, 11] if seed % 2 else None)
    whole = ln.read(path, mmap=False)
    monkeypatch.setattr("latentneuro.data.chunks._VALUES_IN_A_BLOCK", int(rng.integers(40, 700)))
    streamed = np.concatenate(ln.read(path, mmap=True).arrays)
    assert_array_equal(streamed, np.concatenate(whole.arrays))
    fastest = max(whole.channels, key=rates.get)
    assert whole.sfreq == rates[fastest]
    assert_allclose(streamed[:, whole.channels.index(fastest)], 1e-6 * signals[fastest], atol=1e-15)
    if not seed % 2:
        assert_allclose(streamed, mne.io.read_raw(path, exclude=["ECG"], verbose="error").get_data().T, atol=1e-15)
        monkeypatch.setattr("latentneuro.data.chunks.LARGE_BYTES", 100)
        raw = mne.io.read_raw(path, verbose="error")
        assert_allclose(ln.Trials(raw).arrays[0], raw.get_data([0, 1, 2]).T, atol=1e-15)


def saved_fif(folder):
    raw = raw_of(PAIR).set_annotations(mne.Annotations([1.234, 5], [2.5, 0], ["bad", "EDGE boundary"]))
    raw.save(folder / "x_raw.fif", verbose="error")
    return folder / "x_raw.fif"


def saved_bdf(folder):
    return write_edf(folder / "x.bdf", {"C3": COUNT, "C4": COUNT[::4], "Status": COUNT // 300}, 10)


@pytest.mark.parametrize(
    "write", [paused_edf, paused_brainvision, paused_eeglab, paused_matlab, paused_persyst, saved_fif, saved_bdf]
)
def test_streaming_in_blocks_of_any_size_equals_reading_whole(tmp_path, monkeypatch, write):
    path = write(tmp_path)
    whole = ln.read(path, mmap=False)
    for size in np.random.default_rng(0).integers(10, 2500, 6).tolist():
        monkeypatch.setattr("latentneuro.data.chunks._VALUES_IN_A_BLOCK", size)
        streamed = ln.read(path, mmap=True)
        assert (streamed.lengths.tolist(), streamed.events) == (whole.lengths.tolist(), whole.events)
        assert_array_equal(np.concatenate(streamed.arrays), np.concatenate(whole.arrays))


def test_fieldtrip_trials_keep_their_time_zero_and_their_place(tmp_path):
    times, signals = np.empty((2, 2), object)
    times[:] = np.arange(-10, 20) / 100, np.arange(-30, 25) / 100
    signals[:] = [np.vstack([own, -own]) for own in times]
    structure = {"trial": signals, "time": times, "label": np.array(["a", "b"], object), "fsample": 100.0}
    structure["sampleinfo"] = [[101.0, 130], [501, 555]]
    scipy.io.savemat(tmp_path / "x.mat", {"data": structure})
    with pytest.warns(ln.FitWarning, match="its own time 0"):
        cropped = features.crop(ln.read(tmp_path / "x.mat"), (0, 0.1))
    assert_allclose(numbers(cropped), [np.arange(10) / 100] * 2)
    assert_allclose(cropped.onsets, [1.1, 5.3])
    scipy.io.savemat(tmp_path / "x.mat", {"data": np.array([structure, structure], object)})
    with pytest.raises(ln.InputError, match=r"'data\{1\}', 'data\{2\}'"):
        ln.read(tmp_path / "x.mat")
    assert ln.read(tmp_path / "x.mat", variable="data{2}").channels == ["a", "b"]


def test_files_with_different_baselines_share_time_zero(tmp_path):
    for name, tmin in (("a", -0.1), ("b", -0.3)):
        np.savez(tmp_path / name, data=np.tile(tmin + COUNT[:50, None] / 100, (2, 1, 2)), sfreq=100, tmin=tmin)
    cropped = features.crop(ln.read([tmp_path / "a.npz", tmp_path / "b.npz"]), (0, 0.1))
    assert_allclose(numbers(cropped), [COUNT[:10] / 100] * 4, atol=1e-12)


@pytest.mark.parametrize("date", [None, 0])
def test_states_of_epochs_land_on_a_cropped_recording(date):
    raw = raw_of(PAIR).set_meas_date(date).crop(3)
    epochs = mne.Epochs(raw, np.array([[500, 0, 1]]), tmin=0, tmax=0.19, baseline=None, preload=True, verbose="error")
    states = [np.zeros(20, int)]
    for source in (epochs, features.detrend(epochs)):
        raw.set_annotations(ln.io.to_annotations(states, source, raw=raw))
        assert mne.events_from_annotations(raw, verbose="error")[0][0, 0] == 500
    with pytest.warns(ln.FitWarning, match="raw="):
        ln.io.to_annotations(states, features.detrend(epochs))
    if date is None:
        with pytest.raises(ln.InputError, match="raw="):
            ln.io.to_annotations(states, epochs)
    else:
        assert raw.set_annotations(ln.io.to_annotations(states, epochs)).annotations.onset[0] == 5


def test_a_rate_that_contradicts_the_data_is_questioned(tmp_path):
    with pytest.warns(ln.FitWarning, match="100 Hz, which contradicts the 250 Hz"):
        ln.read(paused_table(tmp_path), sfreq=250)
    with pytest.warns(ln.FitWarning, match="replaces the data's own 100 Hz"):
        ln.Trials(raw_of(PAIR), sfreq=250)


def test_milliseconds_are_not_taken_for_seconds_in_silence():
    with pytest.warns(ln.FitWarning, match="in milliseconds, the rate is 250 Hz"):
        ln.Trials(pd.DataFrame({"time": 4 * COUNT, "a": -COUNT}))
    with pytest.warns(ln.FitWarning, match="in milliseconds, the rate is 2000 Hz"):
        ln.Trials(pd.DataFrame({"time": COUNT / 2 - 200, "a": -COUNT}))
    with pytest.warns(ln.FitWarning, match="milliseconds since 1970"):
        assert ln.Trials(pd.DataFrame({"time": 1.7e12 + 4 * COUNT, "a": -COUNT})).sfreq == 250


def test_uneven_stamps_with_a_rate_go_to_their_nearest_samples(tmp_path):
    kept = np.delete(COUNT, np.s_[5::7])
    stamps = (kept + np.random.default_rng(0).uniform(-0.4, 0.4, len(kept)) * (kept > 0)) / 100
    pd.DataFrame({"time": stamps, "a": kept}).to_csv(tmp_path / "x.csv", index=False)
    assert_array_equal(ln.read(tmp_path / "x.csv", sfreq=100).arrays[0][kept.astype(int), 0], kept)


@pytest.mark.parametrize("clock", [{}, {"time": 4 * COUNT}])
def test_a_rate_given_with_a_frame_times_its_markers(clock):
    trials = ln.Trials(pd.DataFrame({"a": COUNT, "Marker": 7 * (COUNT == 500), **clock}), sfreq=250)
    assert trials.events == [[(2, 0, "7")]]


def test_a_slightly_wrong_rate_is_questioned_once_it_moves_samples():
    frame = pd.DataFrame({"time": COUNT / 100.8, "a": -COUNT})
    with pytest.warns(ln.FitWarning, match=r"last sample is 0\.079 s from its stamp"):
        ln.Trials(frame, sfreq=100)


def test_a_computers_dates_are_counted_from_the_first_sample():
    trials = ln.Trials(pd.DataFrame({"timestamps": 1.7e9 + COUNT / 100, "a": COUNT}))
    cropped = features.crop(trials, (2, 3))
    assert_array_equal(numbers(cropped), [COUNT[200:300]])
    assert cropped.onsets.tolist() == [1.7e9 + 2]
    assert ln.io.to_annotations([np.zeros(100, int)], cropped).onset.tolist() == [2]


def test_a_table_can_be_cut_and_placed_by_hand():
    trials = ln.Trials(pd.DataFrame({"time": 5 + COUNT / 100, "a": COUNT, "Marker": COUNT // 500}))
    for data in (np.split(trials.arrays[0], 4), trials.arrays[0].reshape(4, -1, 1)):
        assert (len(cut := trials.replace(data=data)), cut.onsets, cut.events) == (4, None, None)
    assert ln.io.to_annotations([np.zeros(1000, int)], trials.replace(onsets=[2])).onset.tolist() == [2]


def test_trials_pickled_before_they_had_stretches_still_work():
    trials = ln.Trials(PAIR, 100)
    for name in ("elapsed", "origins", "channel_types"):
        del vars(trials)[name]
    assert_array_equal(numbers(features.crop(trials[0], (1, 2))), [COUNT[100:200]])


def test_stamps_in_whole_seconds_need_the_rate():
    frame = pd.DataFrame({"time": COUNT // 128, "a": COUNT})
    with pytest.raises(ln.InputError, match="only rounded"):
        ln.Trials(frame)
    assert_array_equal(numbers(ln.Trials(frame, sfreq=128)), [COUNT])


def test_rows_that_were_dropped_from_a_numbered_table_are_pointed_out(tmp_path):
    pd.DataFrame(PAIR, columns=["a", "b"]).drop(range(300, 350)).to_csv(tmp_path / "x.csv")
    with pytest.warns(ln.FitWarning, match="skips 50 samples"):
        ln.read(tmp_path / "x.csv")


def test_a_marker_file_keeps_its_pause_with_windows_line_ends_and_names_a_wrong_encoding(tmp_path):
    path = paused_brainvision(tmp_path)
    markers = path.with_suffix(".vmrk")
    markers.write_bytes(markers.read_text().replace("\n", "\r\n").encode())
    assert ln.read(path).onsets.tolist() == [0, 24]
    markers.write_text(markers.read_text(), encoding="utf-16")
    with pytest.raises(ln.InputError, match="Save it as UTF-8"):
        ln.read(path)

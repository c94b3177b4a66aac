"""Marks of bad data, events, and which channels are modelled."""

import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal
from reference.recordings import write_brainvision, write_edf, write_eeglab

import latentneuro as ln
from latentneuro import features

pytestmark = pytest.mark.filterwarnings("ignore::latentneuro.FitWarning")
NOISE = np.random.default_rng(0).normal(size=(1000, 5))


def raw_of(kinds, values=1e-5 * NOISE):
    info = mne.create_info(list(kinds), 100, list(kinds.values()))
    return mne.io.RawArray(values[:, : len(kinds)].T.copy(), info, verbose="error")


@pytest.mark.parametrize("label", ["BAD_jaw", "Bad Interval/", "bad", "BAD-eye", "badness"])
def test_bad_data_are_those_that_mne_rejects(label):
    raw = raw_of({"C3": "eeg", "C4": "eeg"})
    raw.set_annotations(mne.Annotations([1, 4, 7, 4.5], [0, 0, 0, 0.25], ["go", "go", "go", label]))
    with pytest.warns(ln.FitWarning, match=r"0\.25 s are marked"):
        trials = ln.Trials(raw)
    assert_array_equal(trials.arrays[0], raw.get_data(reject_by_annotation="NaN", verbose="error").T)
    assert features.epoch(trials, "go", (0, 1)).onsets.tolist() == [1, 7]
    assert_array_equal(features.epoch(raw, label).arrays, [1e-5 * NOISE[450:475, :2]])


def test_a_mark_on_one_channel_spares_the_others_and_keep_bad_spares_all(tmp_path):
    raw = raw_of({"C3": "eeg", "C4": "eeg"}).set_annotations(mne.Annotations([2], [1], ["bad"], ch_names=[["C4"]]))
    raw.save(tmp_path / "x_raw.fif", verbose="error")
    assert np.isnan(ln.read(tmp_path / "x_raw.fif").arrays[0]).sum(axis=0).tolist() == [0, 100]
    assert not np.isnan(ln.read(tmp_path / "x_raw.fif", keep_bad=True).arrays[0]).any()


def test_a_bids_table_leaves_bad_marks_and_joins_in_place(tmp_path):
    markers = ["Stimulus,old,50,1,0", "Bad Interval,,201,50,0", "New Segment,,601,1,0"]
    path = write_brainvision(tmp_path / "sub-1_eeg.vhdr", NOISE, markers)
    (tmp_path / "sub-1_events.tsv").write_text("onset\ttrial_type\n1.8\tgo\n4\tgo\n5.9\tgo\n8\tgo\n")
    epochs = features.epoch(ln.read(path), "*", (0, 0.5))
    assert (epochs.onsets.tolist(), epochs.labels.tolist()) == ([4, 8], ["go", "go"])


def test_a_marker_just_after_the_end_is_no_truncation(tmp_path):
    path = write_brainvision(tmp_path / "x.vhdr", NOISE, ["Stimulus,a,11,1,0", "Stimulus,b,1009,1,0"])
    with pytest.warns(ln.FitWarning, match="Omitted 1 annotation"):
        assert ln.read(path).events == [[(0.1, 0.01, "Stimulus/a")]]


def test_pending_projections_and_active_shielding_are_named(tmp_path):
    raw = raw_of({"C3": "eeg", "C4": "eeg"}).set_eeg_reference(projection=True, verbose="error")
    with pytest.warns(ln.FitWarning, match="'Average EEG reference' are stored but not applied"):
        ln.Trials(raw)
    shielded = raw_of({"a": "mag", "b": "mag"})
    with shielded.info._unlock():
        shielded.info["maxshield"] = True
    shielded.save(tmp_path / "x_raw.fif", fmt="double", verbose="error")
    with pytest.warns(ln.FitWarning, match="MaxShield"):
        assert_array_equal(ln.read(tmp_path / "x_raw.fif").arrays[0], 1e-5 * NOISE[:, :2])


def test_an_event_in_both_the_annotations_and_the_triggers_gives_one_epoch():
    line = np.zeros(1000)
    line[[100, 400, 700]] = 1, 2, 1
    raw = raw_of({"C3": "eeg", "STI": "stim"}, np.column_stack([NOISE[:, 0], line]))
    trials = ln.Trials(raw.set_annotations(mne.Annotations([1, 4], 0, ["1", "right"])))
    assert [event.label for event in trials.events[0]] == ["1", "2", "right", "1"]
    with pytest.warns(ln.FitWarning, match="same sample"):
        assert features.epoch(trials, "*", (0, 1)).labels.tolist() == ["1", "right", "1"]


@pytest.mark.parametrize("name", ["x.set", "x.mat"])
def test_an_eeglab_epoch_is_labelled_by_its_event_at_time_zero(tmp_path, name):
    events = [("fix", 3.0, 0.0), ("face", 11.0, 0.0), ("house", 61.0, 0.0), ("key", 80.0, 0.0)]
    trials = ln.read(write_eeglab(tmp_path / name, NOISE[:100, :3].T.reshape(3, 50, 2), events, xmin=-0.1))
    assert (trials.labels.tolist(), trials.tmin) == (["face", "house"], -0.1)
    assert_allclose(features.epoch(trials, "key", (0, 0.1)).arrays, [trials.arrays[1][29:39]])


def test_names_are_a_guess_that_is_shown_and_declared_types_come_first(tmp_path):
    names = ["Temp1", "Temp 2", "ACC1", "Temp rectal", "EOG left"]
    path = write_edf(tmp_path / "x.edf", dict(zip(names, 99 * NOISE.T, strict=True)), 10)
    with pytest.warns(ln.FitWarning, match="Left out 'Temp rectal', 'EOG left'"):
        assert ln.read(path).channels == names[:3]
    assert ln.Trials(raw_of({"Pulse": "eeg", "EMG1": "seeg", "C3": "eog"})).channels == ["Pulse", "EMG1"]


def test_a_table_keeps_features_and_loses_bookkeeping():
    others = ["Packet Counter", "Battery", "HEOG", "EMG_chin", "Gyro_X", "head_x", "Signal Quality", "lsl_time"]
    kept = ["Cz", "EMG power", "Temp1", "ACC2"]
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 12)), columns=others + kept)
    assert ln.Trials(frame).channels == kept
    assert ln.Trials(frame[["HEOG", "EMG_chin", "Battery"]]).channels == ["HEOG", "EMG_chin"]


def test_the_advice_to_give_channels_chooses_among_those_of_an_object():
    names = ["C3", "C4", "HEOG"]
    for source in (pd.DataFrame(NOISE[:, :3], columns=names), raw_of(dict.fromkeys(names, "eeg"), NOISE)):
        assert_array_equal(ln.Trials(source, channels=["HEOG", "C3"]).arrays, [NOISE[:, [2, 0]]])
        assert ln.Trials(source, channels="all").channels == names
        renamed = ln.Trials(source, channels=["left", "right"])
        assert_array_equal(renamed.arrays, [NOISE[:, :2]])
        assert renamed.channels == ["left", "right"]


def test_a_common_average_keeps_to_one_type_and_unit(tmp_path):
    raw = raw_of({"a": "eeg", "b": "eeg", "c": "mag", "d": "mag", "e": "grad"}, NOISE)
    units = {"c": "counts", "d": "counts", "e": "K"}
    path = write_edf(tmp_path / "x.edf", dict(zip("abcde", 99 * NOISE.T, strict=True)), 10, units=units)
    for trials in (ln.Trials(raw).replace(channels=list("vwxyz")), ln.read(path)):
        before = trials.arrays[0]
        expected = np.hstack([before[:, pair] - before[:, pair].mean(1, keepdims=True) for pair in ([0, 1], [2, 3])])
        with pytest.warns(ln.FitWarning, match="several types"):
            after = features.common_average(trials).arrays[0]
        assert_allclose(after, np.column_stack([expected, before[:, 4]]), atol=1e-12)


@pytest.mark.parametrize(("column", "expected"), [("subject", ["p", "p", "q"]), ("session", ["0", "1", "2"])])
def test_subjects_hold_across_files_and_sessions_do_not(tmp_path, column, expected):
    for number, name in enumerate("ppq"):
        pd.DataFrame(NOISE[:9, :2], columns=["a", "b"]).assign(**{column: name}).to_csv(tmp_path / f"{number}.csv")
        np.savez(tmp_path / f"{number}.npz", data=NOISE, **{column: name})
    for pattern in ("*.csv", "*.npz"):
        assert ln.read(sorted(tmp_path.glob(pattern))).groups.tolist() == expected


def test_a_wrong_unit_is_doubted_and_can_be_overridden(tmp_path, recwarn):
    path = write_brainvision(tmp_path / "x.vhdr", 2e7 * NOISE, [])
    trials = ln.read(path, unit="µV")
    assert (trials.unit, len(recwarn)) == ("µV", 0)
    with pytest.warns(ln.FitWarning, match="unit is probably wrong"):
        assert_array_equal(ln.read(path).arrays, trials.arrays)


SMOOTH = scipy.signal.lfilter([1], [1, -0.99], np.random.default_rng(0).normal(size=512 * 40))


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (np.abs(NOISE[:, :1]).cumsum(axis=0), "spike times"),
        (np.abs(NOISE).cumsum(axis=0) * (np.arange(1000)[:, None] < [900, 800, 700, 600, 500]), "spike times"),
        (np.column_stack([np.arange(1000), NOISE]), "clock or a counter"),
        (SMOOTH.reshape(40, 512), "acquisition records"),
        (SMOOTH.reshape(40, 512).T, "acquisition records"),
    ],
)
def test_what_is_no_signal_is_pointed_out(tmp_path, values, message):
    np.save(tmp_path / "x.npy", values)
    with pytest.warns(ln.FitWarning, match=message):
        ln.read(tmp_path / "x.npy", layout="time,channels")


def test_ordinary_data_are_not_doubted(tmp_path, recwarn):
    np.save(tmp_path / "reaches.npy", np.tile(1 - np.cos(np.linspace(0, 3, 50))[:, None], (20, 1, 2)))
    np.save(tmp_path / "shared.npy", SMOOTH[:1000, None] + np.tile(NOISE, 20) / 100)
    pd.DataFrame({"time": 30 * np.arange(1000), "delta": NOISE[:, 0]}).to_csv(tmp_path / "night.csv")
    assert [ln.read(tmp_path / name).n_channels for name in ("reaches.npy", "shared.npy", "night.csv")] == [2, 100, 1]
    assert not recwarn.list


@pytest.mark.parametrize("sfreq", [None, 100])
def test_a_list_of_spikes_is_no_table_of_samples(sfreq):
    spikes = pd.DataFrame({"time": np.abs(NOISE[:, 0]).cumsum() / 80, "unit_id": np.arange(1000) % 7})
    with pytest.raises(ln.InputError, match="rows are spikes"):
        ln.Trials(spikes, sfreq=sfreq)


def test_markers_and_changing_labels_both_give_events():
    frame = pd.DataFrame({"a": NOISE[:4, 0], "label": list("ppqq"), "Marker": [0, 0, 0, 9]})
    assert ln.Trials(frame, sfreq=1).events == [[(0, 2, "p"), (2, 2, "q"), (3, 0, "9")]]


def test_a_long_table_under_a_row_of_frequencies_is_read_with_a_warning(tmp_path):
    pd.DataFrame(np.tile(NOISE, 2), columns=np.arange(10) / 2).to_csv(tmp_path / "x.csv", index=False)
    with pytest.warns(ln.FitWarning, match="If it names the columns"):
        assert ln.read(tmp_path / "x.csv").n_channels == 10


def test_bookkeeping_is_never_taken_for_the_signal(tmp_path):
    scipy.io.savemat(tmp_path / "x.mat", {"sampleinfo": np.ones((9, 2)), "icaweights": np.eye(4)})
    with pytest.raises(ln.InputError, match="no signal"):
        ln.read(tmp_path / "x.mat", layout="time,channels")
    scipy.io.savemat(tmp_path / "x.mat", {"Samples": np.ones((512, 9)), "NumberOfValidSamples": np.full(9, 512)})
    with pytest.raises(ln.InputError, match="acquisition records"):
        ln.read(tmp_path / "x.mat", layout="time,channels")


def test_a_first_row_of_times_shows_a_transposed_table(tmp_path):
    np.savetxt(tmp_path / "x.txt", np.vstack([np.arange(10) / 500, NOISE.reshape(-1, 10)[:40]]))
    with pytest.raises(ln.InputError, match="first row rises like a clock"):
        ln.read(tmp_path / "x.txt")
    trials = ln.read(tmp_path / "x.txt", layout="channels,time")
    assert_array_equal(trials.arrays[0], NOISE.reshape(-1, 10)[:40].T)
    assert trials.sfreq == 500


def test_markers_that_mne_cannot_parse_are_not_lost_in_silence(tmp_path):
    path = write_brainvision(tmp_path / "x.vhdr", np.arange(400.0).reshape(200, 2), ["S,cue,50,1,0"])
    assert len(ln.read(path).events[0]) == 1
    markers = path.with_suffix(".vmrk")
    markers.write_bytes(markers.read_bytes().replace(b"\n", b"\r"))
    with pytest.raises(ln.InputError, match="none of the 1 markers"):
        ln.read(path)

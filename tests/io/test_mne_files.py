import logging

import mne
import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import latentneuro as ln
from latentneuro.data.convert import as_trials

COUNTS = np.random.default_rng(0).integers(-900, 900, size=(400, 4))
NAMES = ["C3", "Cz", "C4", "ECG"]
EVENTS = "onset\tduration\ttrial_type\tvalue\n0.5\t1.25\tleft\t01\n2.25\tn/a\tcafé\t02\n"


def write_edf(path, names=NAMES, units=("uV",) * 4):
    """Four records of one second, with one unit to a digital step."""
    head = [("0", 8), ("X", 80), ("X", 80), ("01.01.20", 8), ("00.00.00", 8), (256 * 5, 8), ("", 44), (4, 8), (1, 8)]
    limits = [([limit] * 4, 8) for limit in (-1000, 1000, -1000, 1000)]
    signals = [(names, 16), ([""] * 4, 80), (units, 8), *limits, ([""] * 4, 80), ([100] * 4, 8), ([""] * 4, 32)]
    fields = [*head, (4, 4), *((value, width) for values, width in signals for value in values)]
    samples = COUNTS.reshape(4, 100, 4).transpose(0, 2, 1).astype("<i2")
    path.write_bytes("".join(str(value).ljust(width) for value, width in fields).encode() + samples.tobytes())
    return path


@pytest.fixture
def vhdr(tmp_path):
    stem = tmp_path / "sub-1_task-x_eeg"
    common = f"[Common Infos]\nCodepage=UTF-8\nDataFile={stem.name}.eeg\n"
    stem.with_suffix(".vhdr").write_bytes(
        (
            f"Brain Vision Data Exchange Header File Version 1.0\n{common}MarkerFile={stem.name}.vmrk\n"
            "DataFormat=BINARY\nDataOrientation=MULTIPLEXED\nNumberOfChannels=4\nSamplingInterval=10000\n"
            "[Binary Infos]\nBinaryFormat=INT_16\n[Channel Infos]\n"
            + "".join(f"Ch{number}={name},,1,µV\n" for number, name in enumerate("ABCD", 1))
        ).encode()
    )
    markers = "[Marker Infos]\nMk1=Stimulus,S  1,351,1,0\n"
    stem.with_suffix(".vmrk").write_text(f"Brain Vision Data Exchange Marker File, Version 1.0\n{common}{markers}")
    stem.with_suffix(".eeg").write_bytes(COUNTS.astype("<i2").tobytes())
    return stem.with_suffix(".vhdr")


@pytest.fixture
def raw():
    triggers = np.zeros((400, 1))
    triggers[[100, 300], 0] = 1, 2
    info = mne.create_info([*NAMES, "STI"], 100, ["eeg", "eeg", "eeg", "ecg", "stim"])
    info["bads"] = ["Cz"]
    raw = mne.io.RawArray(np.hstack([COUNTS * 1e-6, triggers]).T, info, first_samp=250, verbose="error")
    return raw.set_meas_date(0).set_annotations(mne.Annotations([0.5], [0.25], ["blink"]))


@pytest.fixture
def epochs(raw):
    events = mne.find_events(raw, verbose="error")
    metadata = pd.DataFrame({"hand": ["L", "R"]})
    return mne.Epochs(raw, events, {"a": 1, "b": 2}, -0.1, 0.29, None, metadata=metadata, verbose="error")


@pytest.mark.parametrize("mmap", [False, True])
def test_edf_is_in_volts_without_its_ecg(tmp_path, caplog, monkeypatch, mmap):
    monkeypatch.setattr("latentneuro.data.chunks._VALUES_IN_A_BLOCK", 500)
    with caplog.at_level(logging.INFO, "latentneuro"):
        trials = ln.read(write_edf(tmp_path / "x.EDF", ["C3..", "Cz..", "C4..", "ECG"]), mmap=mmap)
    assert_allclose(trials.arrays[0], COUNTS[:, :3] * 1e-6)
    assert (trials.channels, trials.sfreq, trials.unit) == (NAMES[:3], 100, "V")
    assert isinstance(trials.arrays[0], np.memmap) == mmap
    assert "'ECG' (ecg)" in caplog.text


def test_an_unknown_edf_unit_gets_a_warning(tmp_path):
    with pytest.warns(ln.FitWarning, match="'Cz' is unknown .'counts'"):
        trials = ln.read(write_edf(tmp_path / "x.edf", units=["uV", "counts", "mV", "uV"]))
    assert_allclose(trials.arrays[0], COUNTS[:, :3] * [1e-6, 1, 1e-3])
    assert trials.unit is None


@pytest.mark.parametrize("size", [100, 600, 2880, 4479])
def test_a_truncated_edf_is_refused(tmp_path, size):
    path = write_edf(tmp_path / "x.edf")
    path.write_bytes(path.read_bytes()[:size])
    with pytest.raises(ln.InputError, match="truncated"):
        ln.read(path)


def test_sfreq_cannot_contradict_a_recording(tmp_path):
    with pytest.raises(ln.InputError, match="100 Hz, not sfreq=50"):
        ln.read(write_edf(tmp_path / "x.edf"), sfreq=50)


@pytest.mark.parametrize(
    ("wanted", "expected"),
    [("all", NAMES), ("eeg", ["C3", "C4"]), (["ecg", "cz"], ["ECG", "Cz"]), ("C?", ["C3", "C4"]), ([2], ["C4"])],
)
def test_channels_are_chosen_by_name_pattern_type_or_position(tmp_path, raw, wanted, expected):
    raw.drop_channels("STI").save(tmp_path / "x_raw.fif", fmt="double", verbose="error")
    trials = ln.read(tmp_path / "x_raw.fif", channels=wanted)
    assert trials.channels == expected
    assert_array_equal(trials.arrays[0], raw.get_data(expected).T)


def test_brainvision_is_found_from_its_data_file(vhdr):
    trials = ln.read(vhdr.with_suffix(".eeg"))
    assert_allclose(trials.arrays[0], COUNTS * 1e-6)
    assert trials.events == [[(3.5, 0.01, "Stimulus/S  1")]]


@pytest.mark.parametrize("suffix", [".eeg", ".vmrk"])
def test_a_missing_companion_is_named(vhdr, suffix):
    vhdr.with_suffix(suffix).unlink()
    with pytest.raises(ln.InputError, match=f"{suffix}, is missing"):
        ln.read(vhdr)


@pytest.mark.parametrize("size", [0, 1600, 3197])
def test_truncated_brainvision_data_are_refused(vhdr, size):
    vhdr.with_suffix(".eeg").write_bytes(vhdr.with_suffix(".eeg").read_bytes()[:size])
    with pytest.raises(ln.InputError, match="truncated"):
        ln.read(vhdr)


@pytest.mark.parametrize(
    "content",
    [
        EVENTS.encode(),
        EVENTS.encode("utf-16"),
        f"My events\n\n{EVENTS}\t\t\t\n".replace("onset", "Onset").encode("utf-8-sig"),
        EVENTS.replace("\t", ";").replace(".", ",").encode(),
    ],
)
def test_bids_tables_give_events_types_and_bad_channels(vhdr, content):
    vhdr.with_name("sub-1_task-x_events.tsv").write_bytes(content)
    channels = "name\ttype\tstatus\nA\tECOG\tgood\nB\tECOG\tBad\nC\tECG\tn/a\nD\tSEEG\tgood\n"
    vhdr.with_name("sub-1_task-x_channels.tsv").write_text(channels)
    trials = ln.read(vhdr)
    assert trials.channels == ["A", "D"]
    assert trials.events == [[(0.5, 1.25, "left"), (2.25, 0, "café")]]
    other = ln.read(vhdr, labels="value", channels="ecog")
    assert (other.channels, [event.label for event in other.events[0]]) == (["A"], ["01", "02"])


def test_faults_in_bids_tables_are_named(vhdr):
    vhdr.with_name("sub-1_task-x_channels.tsv").write_text("name\ttype\nA\tECG.\n")
    vhdr.with_name("sub-1_task-x_events.tsv").write_text("onset\tduration\n1\t0\nsoon\t0\n")
    with pytest.warns(ln.FitWarning, match="line 2: 'ECG.'"), pytest.raises(ln.InputError, match="Line 3 has 'soon'"):
        ln.read(vhdr)


def test_eeglab_with_a_whole_a_cut_and_a_missing_data_file(tmp_path):
    channels = np.array([(name,) for name in NAMES], dtype=[("labels", object)])
    sizes = {"nbchan": 4, "pnts": 400, "trials": 1, "srate": 100.0, "xmin": 0.0, "xmax": 3.99}
    scipy.io.savemat(tmp_path / "x.set", {"data": "x.fdt", "chanlocs": channels, "event": [], **sizes})
    samples = tmp_path / "x.fdt"
    samples.write_bytes(COUNTS.astype("<f4").tobytes())
    assert_allclose(ln.read(tmp_path / "x.set").arrays[0], COUNTS[:, :3] * 1e-6)
    samples.write_bytes(samples.read_bytes()[:1600])
    with pytest.raises(ln.InputError, match="1600 of 6400 bytes"):
        ln.read(tmp_path / "x.set")
    samples.unlink()
    with pytest.raises(ln.InputError, match=r"missing.*x\.fdt"):
        ln.read(tmp_path / "x.set")


def test_raw_objects_and_fif_files_agree(tmp_path, raw):
    raw.save(tmp_path / "x.fif.gz", fmt="double", verbose="error")
    for trials in (as_trials(raw), ln.read(tmp_path / "x.fif.gz")):
        assert_array_equal(trials.arrays[0], COUNTS[:, [0, 2]] * 1e-6)
        assert trials.events == [[(0.5, 0.25, "blink"), (1, 0, "1"), (3, 0, "2")]]
    assert as_trials([raw, raw]).groups.tolist() == [0, 1]


def test_epochs_objects_and_fif_files_agree(tmp_path, epochs):
    from_object = as_trials(epochs)
    epochs.save(tmp_path / "x.fif", fmt="double", verbose="error")
    for trials in (from_object, ln.read(tmp_path / "x.fif")):
        assert_array_equal(trials.arrays, np.array([COUNTS[90:130], COUNTS[290:330]])[..., [0, 2]] * 1e-6)
        assert (trials.labels.tolist(), trials.tmin) == (["a", "b"], -0.1)
    assert ln.read(tmp_path / "x.fif", labels="hand").labels.tolist() == ["L", "R"]


@pytest.mark.parametrize("kept", [0.05, 0.5, 0.9])
def test_a_truncated_fif_is_refused(tmp_path, raw, epochs, kept):
    for recording, path in ((raw, tmp_path / "x_raw.fif"), (epochs, tmp_path / "x-epo.fif")):
        recording.save(path, verbose="error")
        path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
        with pytest.raises(ln.InputError, match="truncated"):
            ln.read(path)


def test_states_land_on_their_own_samples_of_the_recording(raw, epochs):
    raw.set_annotations(ln.io.to_annotations([np.repeat([0, 1, 0], [150, 50, 200])], raw))
    assert as_trials(raw.copy().drop_channels("STI")).events == [
        [(0, 1.5, "state 0"), (1.5, 0.5, "state 1"), (2, 2, "state 0")]
    ]
    halved = epochs.load_data().decimate(2, verbose="error")
    raw.set_annotations(ln.io.to_annotations([[0] * 20, [1] * 20], halved, orig_time=raw.info["meas_date"]))
    assert_allclose(raw.annotations.onset - raw.first_time, [0.9, 2.9])

"""Public recordings, against the values that each format's own library gives."""

import gc
import shutil
import warnings

import mne
import numpy as np
import pymatreader
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import latentneuro as ln

pytestmark = [pytest.mark.realdata, pytest.mark.filterwarnings("ignore")]
GRIP = "ecog_gripforce/sub-testsub/ses-EphysMedOff/ieeg/sub-testsub_ses-EphysMedOff_task-gripforce_run-0_ieeg.vhdr"


@pytest.mark.parametrize(
    ("name", "left_out", "n_events"),
    [
        ("formats/chtypes_edf.edf", ["ECG ECG1", "ECG ECG2", "SaO2 X9", "SaO2 X10"], 8),
        ("formats/test.bdf", ["REOG", "LEOG", "IEOG", "Status"], 1),
        ("formats/test.vhdr", ["CP5", "CP6", "HL", "HR", "Vb", "ReRef"], 13),
        ("formats/test_raw_2021.set", [], 6),
        ("eeg_motor_imagery/S001R04.edf", [], 30),
        (GRIP, ["MOV_RIGHT"], 0),
    ],
)
def test_continuous_recordings_equal_mne(data_folder, name, left_out, n_events):
    raw = mne.io.read_raw(data_folder / name, verbose="error")
    assert_array_equal(ln.read(data_folder / name, channels="all", mmap=True).arrays[0], raw.get_data().T)
    trials = ln.read(data_folder / name)
    assert_array_equal(trials.arrays[0], raw.drop_channels(left_out).get_data().T)
    assert (trials.sfreq, trials.unit, len(trials.events[0])) == (raw.info["sfreq"], "V", n_events)


def test_eeglab_epochs_equal_mne(data_folder):
    path = data_folder / "formats/test_epochs_onefile.set"
    trials, epochs = ln.read(path), mne.read_epochs_eeglab(path, verbose="error")
    assert_array_equal(trials.arrays, epochs.get_data().transpose(0, 2, 1))
    stored = pymatreader.read_mat(path)["EEG"]["epoch"]
    pairs = zip(stored["eventtype"], stored["eventlatency"], strict=True)
    assert trials.labels.tolist() == [np.ravel(types)[np.ravel(times) == 0].item() for types, times in pairs]


@pytest.mark.parametrize("name", ["CNT_epoched_v7", "CNT_epoched_v73", "not_uniform_time"])
def test_fieldtrip_equals_pymatreader(data_folder, name):
    path = data_folder / f"formats/fieldtrip_{name}.mat"
    trials, stored = ln.read(path, channels="all"), pymatreader.read_mat(path)["data"]
    assert_array_equal(trials.arrays, np.transpose(stored["trial"], (0, 2, 1)))
    assert (trials.channels, trials.sfreq) == (stored["label"], stored["fsample"])
    assert ln.read(path).channels == [name for name in stored["label"] if name != "HEOG"]


def test_v7_and_v73_are_equal(data_folder):
    old, new = (ln.read(data_folder / f"formats/fieldtrip_CNT_epoched_{version}.mat") for version in ("v7", "v73"))
    for name, value in vars(old).items():
        assert_array_equal(value, getattr(new, name), strict=True)


@pytest.mark.parametrize(("name", "series"), [("ElectricalSeries", None), ("LFP", "test_eS1"), ("LFP", "test_eS2")])
def test_nwb_series_equal_pynwb(data_folder, name, series):
    path = data_folder / f"formats/test_{name}.nwb"
    with pytest.importorskip("pynwb").NWBHDF5IO(path) as io:
        stored = next(item for item in io.read().objects.values() if item.name == (series or "test_eS"))
        assert_array_equal(ln.read(path, variable=series).arrays[0], stored.get_data_in_units())


def test_nwb_units_equal_pynwb(data_folder):
    path = data_folder / "formats/dandi000207_sub-4_ses-4.nwb"
    with pytest.importorskip("pynwb").NWBHDF5IO(path) as io:
        file = io.read()
        trials = ln.read(path, sfreq=8, labels="stimCategory")
        edges = np.arange(trials.lengths[0] + 1) / 8
        assert_array_equal(
            trials.arrays[0].T, [np.histogram(train, edges)[0] for train in file.units["spike_times"][:]]
        )
        assert trials.arrays[0].sum() == len(file.units.spike_times.data)
        rows = file.intervals["encoding_table"].to_dataframe()
    assert [event.onset for event in trials.events[0]] == rows.start_time.tolist()
    assert [event.label for event in trials.events[0]] == rows.stimCategory.astype(str).tolist()


@pytest.mark.parametrize(
    ("name", "cause"), [("SC4001EC-Hypnogram.edf", "annotations and no signal"), ("test_LFP.nwb", "variable=")]
)
def test_refusals_give_their_cause(data_folder, name, cause):
    with pytest.raises(ln.InputError, match=cause):
        ln.read(data_folder / "formats" / name)


def test_every_file_cut_in_half_is_refused(data_folder, tmp_path):
    folder = shutil.copytree(data_folder / "formats", tmp_path / "formats", copy_function=shutil.copyfile)
    for path in folder.iterdir():
        if path.suffix in (".edf", ".bdf", ".eeg", ".set", ".mat", ".nwb"):
            path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
            with pytest.raises(ln.InputError, match="truncated"):
                ln.read(path)


@pytest.mark.parametrize("name", ["ex1_spikecounts", "ex2_rawspiketrains"])
def test_reach_spikes_need_no_option(data_folder, name):
    path = data_folder / f"spikes_reach/{name}.mat"
    trials, stored = ln.read(path), scipy.io.loadmat(path, simplify_cells=True)["D"]
    assert all(np.array_equal(array.T, trial["data"]) for array, trial in zip(trials.arrays, stored, strict=True))
    assert trials.labels.tolist() == [trial["condition"] for trial in stored]
    assert (trials.sfreq, trials.unit) == (1000, "spikes")


@pytest.mark.parametrize("variable", ["rate", "kin"])
def test_pinball_needs_only_the_variable(data_folder, variable):
    path = data_folder / "spikes_pinball/midterm_test.mat"
    assert_array_equal(ln.read(path, variable=variable).arrays[0], scipy.io.loadmat(path)[variable])


@pytest.mark.parametrize(
    ("name", "shape", "sfreq", "tmin"),
    [
        ("ecog_seizure/pt01.npz", (1, 3001, 84), 1000, -1),
        ("eeg_evoked/eegdata.npz", (100, 256, 64), 256, 0),
        ("eeg_motor_imagery/eeg_bandpower.npz", (90, 16, 64), 4, 0),
        ("sleep_stages/SC4001E0.npz", (1, 689, 39), None, 0),
    ],
)
def test_npz_files_need_no_option(data_folder, name, shape, sfreq, tmin):
    trials = ln.read(data_folder / name)
    assert (np.shape(trials.arrays), trials.sfreq, trials.tmin) == (shape, sfreq, tmin)


@pytest.mark.parametrize("pattern", ["GDF/*.gdf", "NihonKohden/*.EEG", "NihonKohden/*.EDF", "Persyst/*.lay"])
def test_further_formats_equal_mne(data_folder, pattern):
    (path,) = (data_folder / "formats/more").glob(pattern)
    raw = mne.io.read_raw(path, verbose="error")
    for mmap in (False, True):
        trials = ln.read(path, channels="all", mmap=mmap)
        assert_array_equal(trials.arrays, [raw.get_data().T])
    assert sorted(event.label for event in trials.events[0]) == sorted(raw.annotations.description)


@pytest.mark.parametrize("mmap", [False, True])
def test_blackrock_with_a_pause_equals_mne(data_folder, monkeypatch, mmap):
    monkeypatch.setattr("latentneuro.data.chunks._VALUES_IN_A_BLOCK", 5000)
    path = data_folder / "formats/more/nsx/test_BRSMPGRP_raw.ns3"
    trials, filled = ln.read(path, mmap=mmap), mne.io.read_raw_nsx(path, verbose="error").get_data().T
    assert (trials.onsets.tolist(), trials.lengths.tolist()) == ([0, 0.075], [100, 150])
    assert_allclose(np.concatenate(trials.arrays), filled[np.r_[:100, 150:300]], atol=1e-12)


def test_blackrock_leaves_no_file_open(data_folder):
    gc.collect()
    with warnings.catch_warnings(record=True, action="always") as caught:
        ln.read(data_folder / "formats/more/nsx/test_BRSMPGRP_raw.ns3")
        gc.collect()
    assert not [each for each in caught if each.category is ResourceWarning]


@pytest.mark.parametrize("mmap", [False, True])
def test_neuralynx_stretches_equal_the_stored_records(data_folder, monkeypatch, mmap):
    monkeypatch.setattr("latentneuro.data.chunks._VALUES_IN_A_BLOCK", 3000)
    path = data_folder / "formats/more/neuralynx/LAHC1_3_gaps.ncs"
    layout = [("stamp", "<u8"), ("channel", "<u4"), ("rate", "<u4"), ("valid", "<u4"), ("samples", "<i2", 512)]
    records = np.fromfile(path, layout, offset=2**14)
    trials = ln.read(path, mmap=mmap)
    counts = np.concatenate([record["samples"][: record["valid"]] for record in records])
    assert_allclose(np.concatenate(trials.arrays)[:, 0], counts * -0.30517578e-6, rtol=1e-7)
    assert_allclose(trials.elapsed, (records["stamp"][[0, 10, 16, 21]] - records["stamp"][0]) / 1e6, atol=1e-6)
    with pytest.raises(ln.InputError, match="Name only one"):
        ln.read(sorted(path.parent.glob("*.ncs")))


@pytest.mark.parametrize(("name", "count"), [("minimal", 1), ("clock_resets", 2)])
def test_xdf_equals_pyxdf_and_markers_keep_their_samples(data_folder, name, count):
    path = data_folder / f"formats/more/xdf/{name}.xdf"
    streams = pytest.importorskip("pyxdf").load_xdf(path, dejitter_timestamps=False)[0]
    signal, markers = sorted(streams, key=lambda stream: stream["info"]["type"] != ["EEG"])
    trials = ln.read(path)
    assert len(trials) == count
    assert_array_equal(np.concatenate(trials.arrays), signal["time_series"])
    firsts = np.cumsum(trials.lengths) - trials.lengths
    found = [
        first + event.onset * trials.sfreq for first, own in zip(firsts, trials.events, strict=True) for event in own
    ]
    stamped = np.interp(markers["time_stamps"], signal["time_stamps"], np.arange(trials.lengths.sum()))
    # Single stamps jitter by about a sample.
    assert_allclose(found[:-1], stamped[:-1], atol=1.5)

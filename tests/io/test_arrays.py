import logging
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import latentneuro as ln

DATA = np.random.default_rng(0).normal(size=(6, 20, 3))
NAMES = ["C3", "Cz", "C4"]


@pytest.fixture
def npz(tmp_path):
    def save(name="data.npz", /, **arrays):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        np.savez(tmp_path / name, **arrays)
        return tmp_path / name

    return save


def test_npy_is_read_in_the_usual_order_and_says_so(tmp_path, caplog):
    np.save(tmp_path / "x.npy", DATA)
    with caplog.at_level(logging.INFO, "latentneuro"):
        trials = ln.read(tmp_path / "x.npy", sfreq=10, labels=list("ababab"))
    assert_array_equal(trials.arrays, DATA)
    assert (trials.sfreq, trials.labels.tolist()) == (10, list("ababab"))
    assert "trials x time x channels" in caplog.text


def test_a_mapped_file_stays_mapped_when_transposed(tmp_path):
    np.save(tmp_path / "x.npy", DATA[0].T.astype(np.float32))
    trials = ln.read(tmp_path / "x.npy", mmap=True, layout="channels,time")
    assert isinstance(trials.arrays[0], np.memmap)
    assert_array_equal(trials.arrays[0], DATA[0].astype(np.float32))


def test_channels_of_a_large_file_are_picked_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr("latentneuro.data.chunks.LARGE_BYTES", 100)
    monkeypatch.setattr("latentneuro.data.chunks._VALUES_IN_A_BLOCK", 14)
    np.save(tmp_path / "x.npy", DATA[0])
    (array,) = ln.read(tmp_path / "x.npy", channels=[2, 0]).arrays
    assert isinstance(array, np.memmap)
    assert_array_equal(array, DATA[0][:, [2, 0]])


@pytest.mark.parametrize("axes", [(0, 1, 2), (0, 2, 1), (1, 0, 2), (1, 2, 0), (2, 0, 1), (2, 1, 0)])
def test_any_order_is_told_by_the_file_or_by_layout(npz, axes):
    stored = DATA.transpose(axes)
    trials = ln.read(npz(data=stored, ch_names=NAMES, times=np.arange(20) / 250 - 0.02))
    assert_array_equal(trials.arrays, DATA)
    assert (trials.channels, trials.sfreq, trials.tmin) == (NAMES, 250, -0.02)
    layout = " x ".join(("trials", "samples", "channels")[axis] for axis in axes)
    assert_array_equal(ln.read(npz(data=stored), layout=layout).arrays, DATA)


def test_an_open_order_is_refused_with_the_shape(npz):
    with pytest.raises(ln.InputError, match=r"\(6, 3, 20\).*layout='trials,channels,time'"):
        ln.read(npz(data=DATA.transpose(0, 2, 1)))


def test_shape_alone_decides_only_with_a_warning(npz):
    with pytest.warns(ln.FitWarning, match="shape alone"):
        assert ln.read(npz(data=np.ones((4, 2000)))).arrays[0].shape == (2000, 4)


def test_distinct_labels_are_channel_names(npz):
    trials = ln.read(npz(data=DATA[0].T, labels=NAMES))
    assert trials.channels == NAMES
    assert_array_equal(trials.arrays[0], DATA[0])


def test_channel_names_go_to_the_array_that_they_fit(npz):
    path = npz(spikes=DATA[0], hand=DATA[1, :, :2], channels=NAMES)
    assert ln.read(path, variable="spikes").channels == NAMES
    assert ln.read(path, variable="hand").channels == ["ch0", "ch1"]


def test_times_in_milliseconds_beside_a_rate(npz):
    trials = ln.read(npz(data=DATA, times=np.arange(20) * 4.0 - 200, fs=250))
    assert (trials.sfreq, trials.tmin) == (250, pytest.approx(-0.2))


def test_subject_is_the_group_and_any_variable_can_be_the_label(npz):
    trials = ln.read(npz(data=DATA, subject=[1, 1, 2, 2, 3, 3], group=list("aaaacc")), labels="group")
    assert (trials.groups.tolist(), trials.labels.tolist()) == ([1, 1, 2, 2, 3, 3], list("aaaacc"))


def test_a_label_for_each_sample_becomes_events(npz):
    trials = ln.read(npz(features=DATA[0], stages=["wake"] * 5 + ["N1"] * 15), sfreq=0.5)
    assert trials.events == [[(0, 10, "wake"), (10, 30, "N1")]]


def test_unnamed_arrays_are_trials_of_unequal_length(tmp_path):
    np.savez(tmp_path / "x.npz", *[DATA[0, :length] for length in range(5, 17)])
    assert ln.read(tmp_path / "x.npz").lengths.tolist() == list(range(5, 17))


def test_several_candidates_are_listed(npz):
    path = npz(lfp=DATA, emg=DATA + 1)
    with pytest.raises(ln.InputError, match=r"'lfp' \(6, 20, 3\).*'emg'.*variable="):
        ln.read(path)
    assert_array_equal(ln.read(path, variable="emg").arrays, DATA + 1)


def test_files_are_groups_and_channels_are_matched_by_name(npz):
    first = npz("a.npz", data=DATA[:2], channels=NAMES, labels=["x", "y"], sfreq=5)
    second = npz("b.npz", data=DATA[2:, :, [2, 0]], channels=["c4", "C3"], labels=list("xyxy"), sfreq=5)
    with pytest.warns(ln.FitWarning, match="'Cz'"):
        trials = ln.read([first, second])
    assert_array_equal(trials.arrays, DATA[..., [0, 2]])
    assert (trials.groups.tolist(), trials.labels.tolist()) == (list("aabbbb"), list("xyxyxy"))


def test_files_of_one_name_are_still_two_groups(npz):
    assert len(set(ln.read([npz("a/x.npz", data=DATA), npz("b/x.npz", data=DATA)]).groups)) == 2


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"data": DATA, "sfreq": 6}, "5 Hz and 6 Hz"),
        ({"data": DATA[..., :2], "sfreq": 5}, "3 and 2 channels"),
        ({"data": DATA, "sfreq": 5, "channels": NAMES}, "no channel in common"),
    ],
)
def test_unlike_files_are_refused(npz, other, message):
    with pytest.raises(ln.InputError, match=message):
        ln.read([npz("a.npz", data=DATA, sfreq=5), npz("b.npz", **other)])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"layout": "rows,columns"}, "not understood"),
        ({"layout": "time,channels"}, "cannot be read as"),
        ({"layout": "trials,channels,time"}, "3 channel names"),
        ({"variable": "lfp"}, "No variable is named 'lfp'"),
        ({"variable": "channels"}, "holds no numbers"),
        ({"labels": "sfreq"}, "1 values"),
        ({"channels": ["Oz"]}, "No channel matches 'Oz'"),
        ({"sfreq": 0}, "above 0"),
        ({"decimal": ","}, "no meaning"),
    ],
)
def test_wrong_options_are_named(npz, options, message):
    with pytest.raises(ln.InputError, match=message):
        ln.read(npz(data=DATA, channels=NAMES, sfreq=5), **options)


def test_wrong_paths_are_named(tmp_path, npz):
    (tmp_path / "empty.npy").touch()
    (tmp_path / "book.xlsx").write_text("x")
    cases = {"none.npy": "does not exist", "empty.npy": "is empty", "book.xlsx": "not in a format", ".": "is a folder"}
    for name, message in cases.items():
        with pytest.raises(ln.InputError, match=message):
            ln.read(tmp_path / name)
    with pytest.raises(ln.InputError, match="given twice"):
        ln.read([npz(data=DATA)] * 2)
    with pytest.raises(ln.InputError, match="no signal"):
        ln.read(npz(sfreq=5, channels=NAMES))


@pytest.mark.parametrize(("name", "save"), [("x.npy", np.save), ("x.npz", np.savez)])
def test_truncated_and_pickled_files_are_refused(tmp_path, name, save):
    path = tmp_path / name
    save(path, DATA)
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(ln.InputError, match="truncated"):
        ln.read(path)
    save(path, np.array([DATA[0], DATA[1, :5]], dtype=object))
    with pytest.raises(ln.InputError, match="unpickling"):
        ln.read(path)


def test_numpy_files_load_no_heavy_library(npz):
    code = "import sys, latentneuro as ln; ln.read(sys.argv[1]); print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code, npz(data=DATA)], capture_output=True, text=True, check=True)
    assert not {"jax", "scipy", "pandas", "mne", "h5py"} & set(run.stdout.split())

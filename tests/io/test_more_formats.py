"""EGI, XDF and the formats of Neo, on files written from their descriptions."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import recordings

import latentneuro as ln
from latentneuro.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::latentneuro.FitWarning")
COUNTS = np.random.default_rng(0).integers(-900, 900, size=(600, 3))
LINE = (np.arange(600) // 5 == 40).astype(int)


@pytest.fixture(params=[False, True], ids=["whole", "streamed"])
def read(request, monkeypatch):
    monkeypatch.setattr("latentneuro.data.chunks._VALUES_IN_A_BLOCK", 130)

    def reading(path, **options):
        assert main(["info", str(path)]) == 0
        return ln.read(path, mmap=request.param, **options)

    return reading


def assert_recording(trials, volts, label):
    assert_allclose(trials.arrays, [volts], rtol=1e-6, atol=1e-12)
    assert trials.unit == "V"
    assert [round(event.onset * trials.sfreq) for event in trials.events[0] if event.label == label] == [200]


def test_egi(tmp_path, read):
    trials = read(recordings.write_egi(tmp_path / "x.raw", COUNTS, LINE))
    assert_recording(trials, 1e-6 * COUNTS, "DIN1")
    assert len(trials.events[0]) == 1


def test_spikeglx_reads_the_run_that_was_named(tmp_path, read):
    pytest.importorskip("neo")
    path = recordings.write_spikeglx(tmp_path, COUNTS, LINE)
    assert_recording(read(path.with_suffix(".bin")), COUNTS * 5 / 32768 / 200, "XD0 ON")
    other = recordings.write_spikeglx(tmp_path, -COUNTS, LINE, run=1)
    with pytest.warns(ln.FitWarning, match="No events are read"):
        assert_allclose(ln.read(other).arrays, -np.array(read(path).arrays))


def test_open_ephys(tmp_path, read):
    pytest.importorskip("neo")
    trials = read(recordings.write_open_ephys(tmp_path, COUNTS, [200]))
    assert_recording(trials, 0.195e-6 * COUNTS[:, :2], "3")
    assert trials.onsets.tolist() == [5]


def test_intan(tmp_path, read):
    pytest.importorskip("neo")
    assert_recording(read(recordings.write_intan(tmp_path / "x.rhd", COUNTS, LINE)), 0.195e-6 * COUNTS, "DIN-00")


def test_plexon_units(tmp_path, read):
    pytest.importorskip("neo")
    trials = read(recordings.write_plexon(tmp_path / "x.plx", [[0.11, 0.12, 0.95], [0.5]], [0.3], 1), sfreq=10)
    expected = np.zeros((10, 2))
    expected[[1, 9, 5], [0, 0, 1]] = 2, 1, 1
    assert_array_equal(trials.arrays, [expected])
    assert (trials.unit, trials.events) == ("spikes", [[(0.3, 0, "reward")]])


def test_xdf_with_a_short_pause_markers_and_a_second_stream(tmp_path, read):
    pytest.importorskip("pyxdf")
    stamps = 50 + np.arange(600) / 100 + 2 * (np.arange(600) >= 300)
    jitter = np.random.default_rng(0).uniform(-0.002, 0.002, 600)
    values = COUNTS.astype(float)
    streams = [
        ("cap", "EEG", 100, [("C3", "EEG"), ("Pulse", "EEG"), ("up", "EOG")], stamps + jitter, values),
        ("hand", "Mocap", 50, [("x", "")], stamps[::2], values[::2, :1]),
        ("task", "Markers", 0, [("text", "")], [51.0, 56.0], ["left", "right"]),
    ]
    path = recordings.write_xdf(tmp_path / "x.xdf", streams)
    trials = read(path)
    assert (trials.channels, trials.sfreq, trials.unit) == (["C3", "Pulse"], 100, "µV")
    assert_allclose(trials.onsets, [50, 55], atol=1e-3)
    assert_array_equal(ln.features.epoch(trials, "*", (0, 0.1)).arrays, [values[100:110, :2], values[400:410, :2]])
    assert read(path, variable="hand").sfreq == 50
    with pytest.raises(ln.InputError, match="100 Hz, not sfreq=250"):
        ln.read(path, sfreq=250)
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(ln.InputError, match="truncated"):
        ln.read(path)


@pytest.mark.parametrize(("name", "library", "extra"), [("x.xdf", "pyxdf", "xdf"), ("x.plx", "neo", "neo")])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, library, extra):
    monkeypatch.setitem(sys.modules, library, None)
    (tmp_path / name).write_text("x")
    with pytest.raises(ln.InputError, match=rf"latentneuro\[{extra}\]"):
        ln.read(tmp_path / name)


@pytest.mark.parametrize(
    "suffix", ["gdf", "lay", "raw", "cnt", "cdt", "snirf", "ns5", "ncs", "plx", "rhd", "meta", "xdf"]
)
def test_a_file_that_is_not_what_its_name_says_is_refused(tmp_path, suffix):
    name = f"x.{suffix}"
    (tmp_path / name).write_text("not a recording")
    with pytest.raises(ln.InputError, match=name):
        ln.read(tmp_path / name)

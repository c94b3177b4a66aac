"""EGI, XDF and the formats of Neo, on files written from their descriptions."""

import sys
from datetime import UTC, datetime

import mne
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


def test_egi_mff_leaves_out_the_zeros_of_a_pause(tmp_path, read):
    writers = pytest.importorskip("mffpy.writer")
    values = np.resize(COUNTS, (33, 600)).astype(np.float32)
    folder, samples = writers.Writer(str(tmp_path / "x.mff")), writers.BinWriter(100)
    folder.addxml("fileInfo", recordTime=datetime(2021, 1, 1, tzinfo=UTC))
    folder.add_coordinates_and_sensor_layout("HydroCel GSN 32 1.0")
    samples.add_block(values[:, :300])
    samples.add_block(values[:, 300:], offset_us=2_000_000)
    folder.addbin(samples)
    folder.write()
    trials = read(tmp_path / "x.mff")
    assert trials.onsets.tolist() == [0, 5]
    assert_allclose(np.concatenate(trials.arrays), 1e-6 * values.T, rtol=1e-6)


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


def test_neuropixels(tmp_path, read):
    pytest.importorskip("neo")
    trials = read(recordings.write_neuropixels(tmp_path, COUNTS))
    assert (trials.channels, trials.unit) == (["AP0", "AP1", "AP2"], "V")
    assert_allclose(trials.arrays, [COUNTS * 0.6 / 512 / 500])


def test_open_ephys_with_lost_samples_and_a_synchronised_clock(tmp_path, read):
    pytest.importorskip("neo")
    path = recordings.write_open_ephys(tmp_path, COUNTS, [200], skipped=300, offset=0.25)
    for options, columns in (({}, slice(2)), ({"variable": "Record Node 1#Board-1.A_ADC"}, slice(2, 3))):
        trials = read(path, **options)
        assert (trials.onsets.tolist(), trials.lengths.tolist()) == ([5, 5.4], [100, 500])
        assert_allclose(ln.features.epoch(trials, "3", (0, 0.01)).arrays, [0.195e-6 * COUNTS[200:210, columns]])


def test_open_ephys_continuous_files_keep_a_pause_and_count_a_pulse_once(tmp_path, read):
    pytest.importorskip("neo")
    counts = np.resize(COUNTS, (4096, 3))
    trials = read(recordings.write_continuous(tmp_path, counts, [2000, 3024, 4048, 9000], 9200))
    assert (trials.onsets.tolist(), trials.lengths.tolist()) == ([2, 9], [3072, 1024])
    assert_allclose(np.concatenate(trials.arrays), 0.195e-6 * counts)
    assert trials.events == [[], [(pytest.approx(0.2), 0, "3")]]


def test_a_plexon_signal_in_unequal_blocks_keeps_its_start_and_its_pause(tmp_path, read):
    pytest.importorskip("neo")
    blocks = list(zip([1, 1.05, 1.25, 3, 3.2], np.split(COUNTS[:, 0], [50, 250, 300, 500]), strict=True))
    trials = read(recordings.write_plexon(tmp_path / "x.plx", [], [3.1], 4, blocks))
    assert (trials.onsets.tolist(), trials.lengths.tolist(), trials.unit) == ([1, 3], [300, 300], "V")
    assert_allclose(np.concatenate(trials.arrays), 1e-6 * COUNTS[:, :1])
    assert_allclose(ln.features.epoch(trials, "reward", (0, 0.01)).arrays, [1e-6 * COUNTS[400:410, :1]])


def test_blackrock_units_without_the_noise(tmp_path, read):
    pytest.importorskip("neo")
    path = recordings.write_nev(tmp_path / "x.nev", [(0, 1), (0.12, 1), (0.25, 255), (0.31, 2)], [(0.2, 7)])
    trials = read(path, sfreq=10)
    assert_array_equal(trials.arrays, [[[1, 0], [1, 0], [0, 0], [0, 1]]])
    assert trials.events == [[(0.2, 0, "7")]]


def test_ctf_trials_that_may_have_pauses_between_them_are_pointed_out():
    raw = type("RawCTF", (mne.io.RawArray,), {})(COUNTS.T, mne.create_info(3, 100, "mag"), verbose="error")
    raw._raw_extras = [{"block_size": 200}]
    with pytest.warns(ln.FitWarning, match="trials of 2 s"):
        ln.Trials(raw)


def test_a_new_segment_of_a_gdf_file_is_a_join():
    raw = type("RawGDF", (mne.io.RawArray,), {})(COUNTS.T, mne.create_info(3, 100, "eeg"), verbose="error")
    trials = ln.Trials(raw.set_annotations(mne.Annotations([0, 2, 3], 0.01, ["32766", "32766", "769"])))
    assert (trials.lengths.tolist(), trials.events) == ([200, 400], [[], [(1, 0.01, "769")]])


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


def test_events_on_another_clock_than_the_probes_are_pointed_out(tmp_path):
    pytest.importorskip("neo")
    recordings.write_spikeglx(tmp_path, COUNTS, LINE)
    with pytest.warns(ln.FitWarning, match="sync pulse"):
        assert ln.read(recordings.write_neuropixels(tmp_path, COUNTS)).events[0]

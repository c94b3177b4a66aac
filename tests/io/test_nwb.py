from datetime import UTC, datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import latentneuro as ln

pynwb = pytest.importorskip("pynwb")

COUNTS = np.random.default_rng(0).integers(-30000, 30000, size=(50, 3)).astype(np.int16)
SPIKES = [[0.1, 0.29, 0.295, 2.5], [], [1.0]]


def new_file():
    return pynwb.NWBFile("simulated", "simulated", datetime(2020, 1, 1, tzinfo=UTC))


def save(file, path):
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    return path


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    file = new_file()
    group = file.create_electrode_group("shank", "", "M1", file.create_device("probe"))
    file.add_electrode_column("bad", "")
    for bad in (False, True, False):
        file.add_electrode(group=group, location="M1", bad=bad)
    common = {"data": COUNTS, "electrodes": file.create_electrode_table_region([0, 1, 2], "")}
    gains = {"conversion": 0.5, "channel_conversion": [1.0, 2.0, 4.0], "offset": -3.0}
    file.add_acquisition(pynwb.ecephys.ElectricalSeries(name="lfp", rate=10.0, starting_time=0.25, **gains, **common))
    stamps = np.delete(np.arange(52), [20, 21]) / 10
    file.add_acquisition(pynwb.TimeSeries(name="grip", data=COUNTS[:, 0], unit="N", timestamps=stamps))
    for train in SPIKES:
        file.add_unit(spike_times=train)
    file.add_trial_column("side", "")
    file.add_trial(0.5, 1.0, side="left")
    file.add_trial(2.0, 3.0, side="right")
    file.add_epoch(0.0, 2.0, tags=["rest"])
    return save(file, tmp_path_factory.mktemp("nwb") / "x.nwb")


@pytest.mark.parametrize("mmap", [False, True])
def test_gain_channel_gain_and_offset_are_applied(path, monkeypatch, mmap):
    monkeypatch.setattr("latentneuro.data.chunks._VALUES_IN_A_BLOCK", 16)
    trials = ln.read(path, variable="lfp", labels="side", mmap=mmap)
    assert_allclose(trials.arrays[0], COUNTS[:, [0, 2]] * 0.5 * [1, 4] - 3)
    assert (trials.channels, trials.sfreq, trials.unit) == (["electrode0", "electrode2"], 10, "V")
    assert (trials.onsets.tolist(), trials.events) == ([0.25], [[(0.25, 0.5, "left"), (1.75, 1, "right")]])


@pytest.mark.parametrize("mmap", [False, True])
def test_units_become_counts(path, monkeypatch, mmap):
    monkeypatch.setattr("latentneuro.data.chunks._VALUES_IN_A_BLOCK", 90)
    trials = ln.read(path, variable="units", sfreq=100, events="epochs", labels="tags", mmap=mmap)
    expected = np.zeros((251, 3))
    expected[[10, 29, 250, 100], [0, 0, 0, 2]] = 1, 2, 1, 1
    assert_array_equal(trials.arrays[0], expected)
    assert (trials.unit, trials.events) == ("spikes", [[(0, 2, "rest")]])


def test_unobserved_time_is_missing_and_not_silent(tmp_path):
    file = new_file()
    file.add_unit(spike_times=[0.5, 4.5], obs_intervals=[[0.0, 0.9], [3.0, 5.0]])
    counts = ln.read(save(file, tmp_path / "x.nwb"), sfreq=1).arrays[0]
    assert_array_equal(counts[:, 0], [1, np.nan, np.nan, 0, 1])


def test_skipped_time_stamps_become_missing_samples(path):
    with pytest.warns(ln.FitWarning, match="skips 2 samples"):
        trials = ln.read(path, variable="grip")
    assert_array_equal(trials.arrays[0][:, 0], np.insert(COUNTS[:, 0].astype(float), [20, 20], np.nan))
    assert (trials.sfreq, trials.unit) == (10, "N")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "'lfp'.*'units'.*variable="),
        ({"variable": "lfp", "events": "naps"}, "No interval table is named 'naps'"),
        ({"variable": "lfp", "labels": "hand"}, "No interval column is named 'hand'.*'side'"),
        ({"variable": "units", "sfreq": 1e14}, "GB"),
    ],
)
def test_refusals_name_the_choices(path, options, message):
    with pytest.raises(ln.InputError, match=message):
        ln.read(path, **options)


def test_files_without_a_signal_and_truncated_files_are_refused(path, tmp_path):
    with pytest.raises(ln.InputError, match="no signal"):
        ln.read(save(new_file(), tmp_path / "x.nwb"))
    (tmp_path / "cut.nwb").write_bytes(path.read_bytes()[:9000])
    with pytest.raises(ln.InputError, match="truncated"):
        ln.read(tmp_path / "cut.nwb")


@pytest.mark.filterwarnings("ignore::latentneuro.FitWarning")
@pytest.mark.parametrize("mmap", [False, True])
def test_a_series_stored_for_trials_only_keeps_each_at_its_time(tmp_path, monkeypatch, mmap):
    monkeypatch.setattr("latentneuro.data.chunks._VALUES_IN_A_BLOCK", 70)
    file, starts = new_file(), [1.003, 2.1271, 9.5]
    stamps = np.concatenate([start + np.arange(100) / 100 for start in starts])
    file.add_acquisition(pynwb.TimeSeries(name="lfp", data=stamps, unit="a.u.", timestamps=stamps))
    for start in starts:
        file.add_trial(start, start + 1)
    path = save(file, tmp_path / "x.nwb")
    for sfreq in (None, 100):
        epochs = ln.features.epoch(ln.read(path, mmap=mmap, sfreq=sfreq), "trials")
        assert_array_equal(np.ravel(epochs.arrays), stamps)
    with pytest.raises(ln.InputError, match="100 Hz, not sfreq=250"):
        ln.read(path, sfreq=250)


@pytest.mark.filterwarnings("ignore::latentneuro.FitWarning")
def test_invalid_and_unobserved_times_are_missing_and_their_trials_dropped(tmp_path):
    file = new_file()
    file.add_acquisition(pynwb.TimeSeries(name="lfp", data=np.ones(80), unit="a.u.", rate=10.0))
    file.add_unit(spike_times=[0.5, 2.5, 7.9], obs_intervals=[[0.0, 4.0], [6.0, 8.0]])
    for start in (0.0, 2.0, 4.0, 6.0):
        file.add_trial(start, start + 2)
    file.add_invalid_time_interval(2.25, 2.95)
    path = save(file, tmp_path / "x.nwb")
    for variable, missing, kept in (("lfp", np.r_[23:30], [0, 4, 6]), ("units", np.r_[22:30, 40:60, 80], [0, 6])):
        with pytest.warns(ln.FitWarning, match="invalid_times"):
            trials = ln.read(path, variable=variable, sfreq=10)
        assert_array_equal(np.flatnonzero(np.isnan(trials.arrays[0])), missing)
        assert ln.features.epoch(trials).onsets.tolist() == kept


def test_event_tables_give_events(tmp_path):
    events = pytest.importorskip("pynwb.event")
    file = new_file()
    file.add_unit(spike_times=[0.5, 3.0])
    table = events.EventsTable(name="cues", description="simulated")
    table.add_row(timestamp=1.0, annotation="go")
    table.add_row(timestamp=2.0, annotation="stop")
    file.add_events_table(table)
    assert ln.read(save(file, tmp_path / "x.nwb")).events == [[(1, 0, "go"), (2, 0, "stop")]]

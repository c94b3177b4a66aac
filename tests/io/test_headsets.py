"""Tables in the layouts that headset programs write, with simulated values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import latentneuro as ln
from latentneuro.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::latentneuro.FitWarning")
N = np.arange(2400)
EEG = np.random.default_rng(0).normal(800, 20, size=(len(N), 4)).round(3)
CELLS = [",".join(map(str, row)) for row in EEG]
# Packets of 12 samples, each stamped when it arrived.
ARRIVALS = 1.7e9 + N // 12 * 12 / 256 + np.repeat(np.random.default_rng(1).uniform(0, 0.06, 200), 12)


def muse():
    rows = [f"{ARRIVALS[n] + n % 12 / 256:.3f},{CELLS[n]},{n % 7},{2 * (n == 512)}" for n in N]
    return ["timestamps,TP9,AF7,AF8,TP10,Right AUX,Marker0", *rows]


def mind_monitor(stamps=ARRIVALS):
    dates = pd.to_datetime(np.sort(stamps), unit="s").strftime("%Y-%m-%d %H:%M:%S.%f")
    rows = [f"{dates[n][:-3]},0.{n % 9},0.5,{CELLS[n]},790,0.1,1,1.0,85" for n in N]
    rows.insert(512, f"{dates[512][:-3]}{',' * 12}/muse/elements/blink")
    raw = "RAW_TP9,RAW_AF7,RAW_AF8,RAW_TP10"
    return [f"TimeStamp,Delta_TP9,Alpha_TP9,{raw},AUX_RIGHT,Gyro_X,HeadBandOn,HSI_TP9,Battery,Elements", *rows]


def openbci():
    names = ", ".join(f"EXG Channel {at}" for at in range(4))
    header = f"Sample Index, {names}, Accel Channel 0, Other, Other, Timestamp, Marker Channel, Timestamp (Formatted)"
    rows = [f"{n % 256},{CELLS[n]},0.1,192,0,{ARRIVALS[n]:.4f},{2.0 * (n == 512)},2023-11-14 22:13:20.000" for n in N]
    return ["%OpenBCI Raw EXG Data", "%Number of channels = 4", "%Sample Rate = 256 Hz", header, *rows]


def older_openbci():
    rows = [f"{n % 256},{CELLS[n]},0.01,0.02,0.98,12:00:00.000,{1000 * ARRIVALS[n]:.0f}" for n in N]
    return ["%OpenBCI Raw EEG Data", "%Sample Rate = 256.0 Hz", "%First Column = SampleIndex", *rows]


def brainflow():
    return [f"{n % 256},{CELLS[n]},0.1,0.2,0.9,0,0,0,0,0,{ARRIVALS[n]:.6f},{2.0 * (n == 512)}" for n in N]


def emotiv():
    header = "Timestamp,OriginalTimestamp,EEG.Counter,EEG.AF3,EEG.T7,EEG.Pz,EEG.T8,EEG.RawCq,MarkerIndex,MarkerValueInt"
    rows = [
        f"{1.7e9 + n / 256:.6f},{ARRIVALS[n]},{n % 256},{CELLS[n]},500,{'1,2' if n == 512 else ','},4,{n % 5 or ''}"
        for n in N
    ]
    return ["title:test, sampling rate:eeg_256;mot_32, samples:2400", f"{header},CQ.AF3,POW.AF3.Theta", *rows]


def openvibe():
    rows = [f"{n / 256:.10f},{n // 32},{CELLS[n]},{'769:800,2.0:2.5,0:0' if n == 543 else ',,'}" for n in N]
    return ["Time:256Hz,Epoch,C3,Cz,C4,Pz,Event Id,Event Date,Event Duration", *rows]


def saved(folder, lines):
    (folder / "x.csv").write_text("\n".join(lines))
    return folder / "x.csv"


@pytest.mark.parametrize(
    ("export", "events"),
    [
        (muse, {"2": 2}),
        (mind_monitor, {"/muse/elements/blink": 2}),
        (openbci, {"2": 2}),
        (older_openbci, {}),
        (brainflow, {"2": 2}),
        (emotiv, {"2": 2}),
        (openvibe, {"769": 2, "800": 2.5}),
    ],
)
def test_an_export_gives_its_brain_channels_rate_and_events(tmp_path, export, events):
    path = saved(tmp_path, export())
    trials = ln.read(path)
    assert_array_equal(trials.arrays, [EEG])
    assert trials.sfreq == pytest.approx(256, rel=2e-3)
    found = {event.label: event.onset for own in trials.events or () for event in own}
    assert found == pytest.approx(events, rel=2e-3)
    assert_array_equal(ln.read(path, sfreq=256).arrays, [EEG])
    assert main(["info", str(path)]) == 0


def test_mind_monitor_at_one_row_a_second_gives_its_bands(tmp_path):
    trials = ln.read(saved(tmp_path, mind_monitor(1.7e9 + N + np.random.default_rng(0).uniform(0, 0.02, len(N)))))
    assert trials.channels == ["Delta_TP9", "Alpha_TP9"]
    assert_allclose(trials.sfreq, 1, rtol=1e-4)


def test_a_counter_without_a_name_is_known_by_its_values(tmp_path):
    with pytest.warns(ln.FitWarning, match="Left out 'ch4'"):
        assert_array_equal(ln.read(saved(tmp_path, [f"{CELLS[n]},{n % 128}" for n in N])).arrays, [EEG])


def test_only_the_columns_that_are_used_need_names_of_their_own(tmp_path):
    path = saved(tmp_path, ["a,b,x,x", *CELLS])
    assert_array_equal(ln.read(path, channels=["a", "b"]).arrays, [EEG[:, :2]])
    with pytest.raises(ln.InputError, match="Several columns are named 'x'"):
        ln.read(path, channels="x")


@pytest.mark.parametrize("step", [1, 2])
def test_a_counter_shows_lost_samples(tmp_path, recwarn, step):
    rows = [f"{n * step % 256},{CELLS[n]}" for n in N]
    ln.read(saved(tmp_path, rows))
    assert not [item for item in recwarn if "skips" in str(item.message)]
    del rows[510:515], rows[100:103]
    with pytest.warns(ln.FitWarning, match="'ch0' skips 8 samples, first after line 100"):
        ln.read(saved(tmp_path, rows))


@pytest.mark.parametrize("export", [mind_monitor, emotiv, openvibe])
@pytest.mark.parametrize("respell", [str.upper, str.lower])
def test_an_export_is_known_in_any_letter_case(tmp_path, export, respell):
    expected = ln.read(saved(tmp_path, export()))
    trials = ln.read(saved(tmp_path, [respell(line) if line[0].isalpha() else line for line in export()]))
    assert_array_equal(trials.arrays, [EEG])
    assert (trials.sfreq, trials.events) == (expected.sfreq, expected.events)


def test_the_one_date_that_is_wrong_is_named(tmp_path):
    with pytest.raises(ln.InputError, match="'Total' at line 2403"):
        ln.read(saved(tmp_path, [*mind_monitor(), "Total" + ",1" * 11]))

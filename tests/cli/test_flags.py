import subprocess
import sys
from pathlib import Path

import mne
import numpy as np
import pytest
from cyclopts import App

import latentneuro as ln
from latentneuro import features
from latentneuro.cli.inputs import AS_RECORDED, Inputs


def load(path, flags):
    def command(*files: Path, inputs: Inputs = AS_RECORDED):
        return inputs.load(files)

    return App(default_command=command, result_action="return_value")([str(path), *flags.split()], exit_on_error=False)


@pytest.fixture
def recording(tmp_path):
    info = mne.create_info(["C3", "Cz", "C4", "force"], 200, ["eeg", "eeg", "eeg", "misc"])
    raw = mne.io.RawArray(np.random.default_rng(0).normal(size=(4, 2000)), info, verbose="error")
    raw.set_annotations(mne.Annotations([2, 4, 6], 1, ["left", "right", "rest"]))
    raw.save(tmp_path / "a_raw.fif", verbose="error")
    return tmp_path / "a_raw.fif"


def test_flags_are_the_functions_in_order(recording):
    flags = "--log --events left,right --window -0.5 1 --band 8 30 --bin-width 0.25 --reference average --notch 50"
    signal = features.band_pass(features.common_average(features.notch(ln.read(recording), 50)), (8, 30))
    expected = features.log(features.band_rms(features.epoch(signal, ["left", "right"], (-0.5, 1)), 0.25))
    result = load(recording, flags)
    np.testing.assert_array_equal(result.arrays, expected.arrays)
    assert result.recipe == expected.recipe


@pytest.mark.parametrize(
    ("flags", "steps"),
    [
        ("", []),
        ("--band 8 30", ["band_pass"]),
        ("--band 8 30 --bin-width 0.1", ["band_rms"]),
        ("--bin-width 0.1", ["bin_mean"]),
        ("--window 1 3 --resample 50", ["crop", "resample"]),
        ("--events left rest", ["epoch"]),
    ],
)
def test_flags_choose_their_steps(recording, flags, steps):
    assert [step["step"] for step in load(recording, flags).recipe] == steps


def test_counts_are_added_up(tmp_path):
    np.save(tmp_path / "spikes.npy", np.ones((100, 2), dtype=np.uint8))
    result = load(tmp_path / "spikes.npy", "--sfreq 1000 --layout time,channels --bin-width 0.025 --sqrt")
    np.testing.assert_array_equal(result.arrays[0], np.full((4, 2), 5))


def test_chosen_channels_are_replayed(recording):
    result = load(recording, "--channels force c4,C3")
    assert result.channels == ["force", "C4", "C3"]
    np.testing.assert_array_equal(
        features.apply(result.recipe, ln.read(recording, channels="all")).arrays, result.arrays
    )


def test_a_recipe_holds_reader_options_that_flags_override(recording, tmp_path):
    recipe = tmp_path / "recipe.toml"
    recipe.write_text('[read]\nchannels = ["Cz"]\n[[steps]]\nstep = "detrend"')
    assert (
        load(recording, f"--recipe {recipe}").channels == features.apply(recipe, ln.read(recording)).channels == ["Cz"]
    )
    result = load(recording, f"--recipe {recipe} --channels C3 --resample 100")
    assert result.channels == ["C3"]
    assert [step["step"] for step in result.recipe] == ["select_channels", "detrend", "resample"]
    recipe.write_text("[read]\nchanels = 1")
    with pytest.raises(ln.InputError, match="Did you mean 'channels'"):
        load(recording, f"--recipe {recipe}")


def test_the_flags_load_nothing_heavy():
    check = "import sys, latentneuro.cli.inputs; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0

import numpy as np

import latentneuro as ln
from latentneuro.cli import main


def test_info_shows_the_contents_and_then_the_reading_or_the_refusal(tmp_path, capsys):
    np.savez(tmp_path / "x.npz", lfp=np.ones((3, 40)), emg=np.ones((2, 9)))
    assert main(["info", str(tmp_path / "x.npz")]) == 0
    shown = capsys.readouterr().out
    assert all(text in shown for text in ("lfp: (3, 40) float64", "would be refused", "variable="))
    assert (
        main(["info", str(tmp_path / "x.npz"), "--variable", "lfp", "--layout", "channels,time", "--sfreq", "8"]) == 0
    )
    assert "1 x 40 samples x 3 channels" in capsys.readouterr().out


def test_info_fails_on_a_file_that_cannot_be_opened(tmp_path, capsys):
    (tmp_path / "x.mat").write_text("not MATLAB")
    assert main(["info", str(tmp_path / "x.mat")]) == 2
    assert "x.mat" in capsys.readouterr().err


def test_info_without_a_file_shows_devices_and_versions(capsys):
    assert main(["info"]) == 0
    shown = capsys.readouterr().out
    assert "Devices" in shown
    assert f"numpy {np.__version__}" in shown


def test_info_describes_a_saved_result(tmp_path, capsys):
    rng = np.random.default_rng(0)
    decoder = ln.analysis.calibrate_decoder(rng.normal(size=(60, 3)), rng.normal(size=(60, 2)))
    decoder.save(tmp_path / "decoder.npz")
    assert main(["info", str(tmp_path / "decoder.npz")]) == 0
    shown = capsys.readouterr().out
    assert "saved decoder" in shown
    assert repr(decoder).splitlines()[0] in shown

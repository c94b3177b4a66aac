import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import latentneuro as ln
from latentneuro.analysis import clustering, networks
from latentneuro.cli import main

NAMES = ["=1+1", "$a_$", "c", "d"]


@pytest.fixture
def recording(tmp_path):
    trials = ln.datasets.driven_network(12, influence=0.8, driver=1, duration=1).trials
    np.savez(tmp_path / "simulated.npz", data=trials.arrays, sfreq=trials.sfreq, channels=NAMES)
    return tmp_path / "simulated.npz"


def test_the_command_finds_the_driver_and_keeps_names_as_text(recording, tmp_path, capsys):
    out = tmp_path / "out"
    assert main(["network", str(recording), "--length", "0.32", "--baseline", "0", "1", "--out", str(out)]) == 0
    ranking = pd.read_csv(out / "ranking.csv")
    assert ranking.channel[0] == "$a_$"
    assert "'=1+1" in ranking.channel.tolist()
    assert_allclose(pd.read_csv(out / "centrality.csv").groupby("time").centrality.sum(), 1)
    assert pd.read_csv(out / "baseline.csv").query("significant and t > 0").channel.mode()[0] == "$a_$"
    assert {path.stem for path in out.glob("*.png")} == {"centrality", "ranking", "entropy", "baseline"}
    assert "rises: " in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--length", "9"], "Shorten the window"),
        (["--penalty", "-1"], "penalty"),
        (["--baseline", "-2", "0"], "no time"),
    ],
)
def test_the_command_refuses_bad_flags_and_writes_nothing(recording, tmp_path, capsys, flags, message):
    assert main(["network", str(recording), "--width", "0.2", *flags, "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_figures_show_the_results():
    trials = ln.datasets.driven_network(8, influence=0.9, driver=[0, 1], duration=0.5).trials.replace(channels=NAMES)
    central = networks.ridge_networks(trials, 0.128).centrality()
    test, plots = networks.against_baseline(central, (None, 0)), ln.plots.networks
    figure, (first, second, third, fourth, fifth, sixth, seventh) = plt.subplots(7)
    assert_allclose(plots.centrality(central, ax=first).images[0].get_array(), np.mean(central.arrays, axis=0).T)
    assert (plots.baseline_test(test, ax=second).images[0].get_array().mask == ~test.significant.T).all()
    assert [text.get_text() for text in plots.entropy_course(central, ax=third).get_legend().texts] == ["ch0", "ch1"]
    assert plots.connections(np.tri(4), NAMES, ax=fourth).images[0].get_array()[1, 0] == 1
    found = clustering.find_communities(ln.datasets.spike_communities(10, 2).spikes, bin_widths=[0.03], n_shuffles=5)
    assert ln.plots.clustering.communities(found, ax=fifth).lines[0].get_ydata()[0] == 4.5
    assert ln.plots.clustering.bin_search(found, ax=sixth).lines[0].get_xdata() == [30]
    points = np.random.default_rng(0).normal(size=(60, 1)) + 9 * (np.arange(60)[:, None] % 2)
    assert (
        len(ln.plots.clustering.stability(clustering.stable_states(points, [2, 3], n_repeats=2), ax=seventh).patches)
        == 2
    )
    figure.canvas.draw()
    plt.close(figure)


def test_an_unusable_folder_is_refused_before_the_long_work(recording, capsys):
    assert main(["network", str(recording), "--width", "0.2", "--penalty", "1", "--out", str(recording)]) == 2
    assert "as the output folder" in capsys.readouterr().err

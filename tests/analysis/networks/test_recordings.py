import numpy as np
import pytest

import latentneuro as ln
from latentneuro.analysis import bci, networks

pytestmark = pytest.mark.realdata


@pytest.mark.parametrize(("direction", "before", "after"), [("out", 73.5, 58.5), ("in", 75.5, 70.5)])
def test_the_documented_ranks_of_the_onset_zone(data_folder, direction, before, after):
    file = np.load(data_folder / "ecog_seizure" / "pt01.npz")
    trials = ln.Trials(file["data"].T, 1000, channels=file["ch_names"], tmin=-1)
    central = networks.ridge_networks(trials, 0.128).centrality(direction=direction)
    for during, median in {(None, 0): before, (0, None): after}.items():
        ranks = networks.rank_channels(central, during=during).set_index("channel")["rank"]
        assert ranks[file["ch_names"][file["soz"]]].median() == median


def test_the_documented_accuracy_of_rest_against_imagery(data_folder):
    runs = ln.read(sorted((data_folder / "eeg_motor_imagery").glob("*.edf")))
    score = bci.cross_validate(bci.mu_power(ln.features.epoch(runs, "*", (0, 4))), "T0", n_permutations=39)
    assert score.accuracy == pytest.approx(58 / 90)
    assert score.p <= 0.05

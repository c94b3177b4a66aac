import pytest
import scipy.io

import latentneuro as ln


@pytest.fixture(scope="session")
def reaches():
    return ln.datasets.reaching(16, n_channels=12, n_times=40, seed=0)


@pytest.fixture(scope="session")
def decoder(reaches):
    return ln.analysis.calibrate_decoder(reaches.neural, reaches.kinematics)


@pytest.fixture(scope="session")
def pinball(data_folder):
    """The training and the test pair of (counts, kinematics)."""
    files = (scipy.io.loadmat(data_folder / "spikes_pinball" / f"midterm_{part}.mat") for part in ("train", "test"))
    return [(file["rate"], file["kin"]) for file in files]

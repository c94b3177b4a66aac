import pytest

import latentneuro as ln
from latentneuro.analysis.staging import EPILEPTOGENESIS, Evoked, fit_stages


@pytest.fixture(scope="session")
def animals():
    return ln.datasets.cohort(4, 1, 2, n_recordings=120, sfreq=500, seed=1)


@pytest.fixture(scope="session")
def pipeline(animals):
    """Options for the whole chain from waveforms, with nothing left for inner folds to choose."""
    evoked = Evoked(animals.sfreq, n_baseline=20)
    return {"evoked": evoked, "n_delays": 4, "n_dimensions": 5, "n_landmarks": 200, "progress": False}


@pytest.fixture(scope="session")
def stager(animals, pipeline):
    """Fitted to all but the first animal."""
    return fit_stages(animals.waveforms[1:], animals.stages[1:], allowed=EPILEPTOGENESIS, **pipeline)

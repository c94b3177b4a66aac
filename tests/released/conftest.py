import pytest

import latentneuro as ln
from latentneuro.models.discrete import DiscreteStateModel
from latentneuro.models.mixtures.base import TrialMixture


@pytest.fixture
def with_the_releases_wrong_numbers(monkeypatch):
    """Undo two corrections, so that every pinned number must still come out. test_corrected.py checks the right ones.

    The release predicted a left-out channel from the Viterbi path, and ended an SLDS's EM on the mean-field bound.
    """
    per_sample = ln.Fit._per_sample

    def along_the_path(fit, method, *arguments, **options):
        if method == "predict_left_out" and isinstance(fit.model, DiscreteStateModel | TrialMixture):
            method = "predict_along_path"
        return per_sample(fit, method, *arguments, **options)

    monkeypatch.setattr(ln.Fit, "_per_sample", along_the_path)
    monkeypatch.setattr(ln.SLDS, "needs_finishing", False)

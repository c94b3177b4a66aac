import re
from pathlib import Path

import jax
import numpy as np
import pytest
from numpyro import handlers
from reference.simulated import switching_factors

import latentneuro as ln

DATA = 50 + 10 * switching_factors(0, shape=(4, 10, 3))[0]
DATA[1, 2, 0] = np.nan


@pytest.mark.filterwarnings("ignore::latentneuro.FitWarning")
def test_a_part_of_a_program_scores_its_trials_under_the_given_values(float64):
    program, transitions = ln.Program(ln.GaussianHMM(2, "diag"), DATA), np.array([[0.7, 0.3], [0.4, 0.6]])

    @jax.jit
    def run():
        with handlers.trace() as trace, handlers.seed(rng_seed=0):
            params = program[[1, 3]](transitions=transitions)
        assert "transitions" not in trace and "means" in trace
        return params, trace["data"]["fn"].log_factor

    params, log_density = run()
    values = program.to_user(params)
    point = ln.fit(
        ln.GaussianHMM(2, "diag", start=values, frozen=list(values)), DATA, ln.EM(1, 1, tol=0), progress=False
    )
    jacobian = -(np.isfinite(DATA[[1, 3]]) * np.log(np.nanstd(DATA, axis=(0, 1)))).sum()
    assert log_density + jacobian == pytest.approx(point.log_likelihood(DATA)[[1, 3]].sum())
    np.testing.assert_array_equal(values["transitions"], transitions)
    with pytest.raises(ln.InputError, match="Every parameter"):
        ln.fit(point.model, DATA, ln.SVI(restarts=1), progress=False)


def test_the_prior_predictive_has_the_datas_shape_and_the_priors_spread():
    prior = ln.Prior(mean_scale=2.0, variance=1.0, variance_samples=20.0)
    program = ln.Program(ln.GaussianHMM(2, "diag", prior=prior), DATA)
    samples = np.array([program.sample_prior(seed).arrays for seed in range(300)])
    assert (np.isnan(samples) == np.isnan(DATA)).all()
    standard = (samples - np.nanmean(DATA, axis=(0, 1))) / np.nanstd(DATA, axis=(0, 1))
    assert np.nanmean(standard) == pytest.approx(0, abs=0.2)
    assert np.nanvar(standard) == pytest.approx(2**2 + 1, rel=0.12)


def test_a_given_value_of_the_wrong_shape_or_name_is_refused():
    program = ln.Program(ln.GaussianHMM(2, "diag"), DATA)
    with handlers.seed(rng_seed=0):
        with pytest.raises(ln.InputError, match=r"transitions has shape \(3, 3\)"):
            program.prior(transitions=np.eye(3))
        with pytest.raises(ln.InputError, match="'loadings'"):
            program.prior(loadings=np.eye(3))


@pytest.mark.slow
def test_the_manuals_hierarchical_model_recovers_each_subject():
    page = (Path(__file__).parents[2] / "docs" / "bayesian-workflow.md").read_text()
    (example,) = [block for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "across_subjects" in block]
    names = {"ln": ln}
    exec(example, names)
    samples = names["mcmc"].get_samples()
    found = [np.diagonal(samples[f"subject{index}/transitions"], axis1=1, axis2=2).mean() for index in range(3)]
    # The simulator returns a tenth of its moves to the state that they left.
    np.testing.assert_allclose(found, [stay + 0.1 * (1 - stay) for stay in names["stays"]], atol=0.07)
    assert found == sorted(found)

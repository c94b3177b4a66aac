"""Slow checks of whole posteriors: simulation-based calibration (Talts et al. 2018), default settings, real EEG."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpyro import handlers
from reference.simulated import switching_factors

import latentneuro as ln
from latentneuro.data.batch import Size
from latentneuro.data.dataset import measure
from latentneuro.data.scaling import Scaling
from latentneuro.inference.problem import Problem
from latentneuro.models.symmetry import align
from latentneuro.precision import computing_in

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::latentneuro.FitWarning")]

PRIOR = ln.Prior(mean_scale=2.0, variance=0.3, variance_samples=10.0, concentration=3.0)
STABLE = replace(PRIOR, weight_scale=0.3)  # so that an autoregression seldom explodes


@pytest.mark.parametrize(
    ("model", "n_channels", "runs"),
    [
        (ln.GaussianHMM(2, "diag", prior=PRIOR), 3, 100),
        (ln.HMFA(2, 2, prior=PRIOR), 5, 100),
        (ln.MHMFA(2, 2, 1, prior=PRIOR), 4, 100),
        (ln.ARHMM(2, 1, prior=STABLE), 2, 400),
        (ln.LDS(2, prior=PRIOR), 4, 100),
        (ln.SLDS(2, 2, prior=PRIOR), 4, 100),
        (ln.TVDBN(prior=STABLE), 2, 400),
    ],
    ids=["hmm", "hmfa", "mhmfa", "arhmm", "lds", "slds", "tvdbn"],
)
def test_ninety_percent_intervals_cover_at_their_rate(model, n_channels, runs):
    size, engine = Size(n_channels), ln.NUTS(chains=1, warmup=100, draws=199)

    @jax.jit
    def from_the_prior(key):
        trace = handlers.trace(handlers.seed(model.generate, key)).get_trace(size, 15, 10)
        return {name: trace[name]["value"] for name in (*model.parameters(size), "data")}

    covered = {name: [] for name in model.parameters(size)}
    for seed in range(runs):
        with computing_in():
            truth = jax.device_get(from_the_prior(jax.random.key(seed)))
        trials = ln.Trials(truth.pop("data").swapaxes(0, 1))
        # The prior must not depend on the data, so they are left in the units that it was drawn in.
        unscaled = replace(measure(trials), scaling=Scaling.identity(n_channels))
        fit = engine.run(Problem.of(model, unscaled), seed, lambda share: None)
        truth = align(model, {name: value[None] for name, value in truth.items()}, fit._mode, size)
        for name, draws in fit.draws.items():
            # The truth's rank among 199 draws is uniform on 0 to 199.
            rank = (draws[0] < truth[name]).sum(0)
            covered[name].append(np.mean((rank >= 10) & (rank < 190)))
    if isinstance(model, ln.LDS):
        del covered["dynamics_noise"]  # alignment holds it constant
    rates = {name: (np.mean(shares), np.std(shares, ddof=1) / np.sqrt(runs)) for name, shares in covered.items()}
    print(repr(model), *(f"{name}: {rate:.3f} +- {error:.3f}" for name, (rate, error) in rates.items()), sep="\n")
    assert not [name for name, (rate, error) in rates.items() if not abs(rate - 0.9) < 3 * error]


def test_default_nuts_converges_on_a_three_state_hmfa():
    fit = ln.fit(ln.HMFA(3, 2), switching_factors(0, 3, 2, (40, 50, 12))[0], "nuts", progress=False)
    print(fit)
    assert fit.diagnostics().r_hat.max() < 1.05 and fit.divergences == 0


@pytest.mark.realdata
@pytest.mark.parametrize("engine", [ln.SVI(draws=200), ln.NUTS(chains=2, warmup=150, draws=100)], ids=["svi", "nuts"])
def test_posteriors_predict_held_out_eeg_about_as_well_as_em(engine, data_folder):
    trials, model = ln.read(data_folder / "eeg_motor_imagery" / "eeg_bandpower.npz"), ln.HMFA(2, 2)
    train, test = trials[:60], trials[60:]
    fit, point = (ln.fit(model, train, method, progress=False) for method in (engine, "em"))
    gain = (fit.log_likelihood(test) - point.log_likelihood(test)).mean()
    print(fit, f"\ngain over EM: {gain:.2f} nats a trial")
    assert gain > -1

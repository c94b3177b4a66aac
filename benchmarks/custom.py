"""What an emission written in NumPyro costs, beside the hand-written M-step of the same model."""

import numpyro
import numpyro.distributions as dist
from common import describe_machine, seconds

import latentneuro as ln


def normal(n_states: int, n_channels: int) -> dist.Distribution:
    with numpyro.plate("state", n_states, dim=-2), numpyro.plate("channel", n_channels, dim=-1):
        means = numpyro.sample("means", dist.Normal(0, 3))
        scales = numpyro.sample("scales", dist.LogNormal(0, 1))
    return dist.Normal(means, scales)


if __name__ == "__main__":
    describe_machine()
    trials = ln.datasets.ecog(100, 100, 16).trials
    trials = trials.replace(data=[x / trials.arrays[0].std() for x in trials.arrays])
    for model in (ln.GaussianHMM(3, "diag"), ln.HMM(3, normal)):

        def fit(model: ln.models.Model = model) -> ln.Fit:
            return ln.fit(model, trials, ln.EM(restarts=1), progress=False)

        taken, result = seconds(fit, 3), fit()
        score = result.log_likelihood(trials).sum()
        print(f"{model!r}: {taken:.3f} s for {len(result.history)} iterations; log-likelihood {score:,.1f}")

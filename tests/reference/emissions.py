"""Emissions as users write them."""

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist


def each(n_states, n_channels, name, prior):
    with numpyro.plate("state", n_states, dim=-2), numpyro.plate("channel", n_channels, dim=-1):
        return numpyro.sample(name, prior)


def gaussian(n_states, n_channels):
    """Under the priors of `GaussianHMM`, if the data are standardised."""
    means = each(n_states, n_channels, "means", dist.Normal(0, 3))
    return dist.Normal(means, each(n_states, n_channels, "precisions", dist.Gamma(1.5, 0.025)) ** -0.5)


def correlated(n_states, n_channels):
    """Without plates, and with joint channels."""
    means = numpyro.sample("means", dist.Normal(0, 3).expand([n_states, n_channels]))
    scales = numpyro.sample("scales", dist.LogNormal(0, 1), sample_shape=(n_states, n_channels))
    roots = numpyro.sample("roots", dist.LKJCholesky(n_channels).expand([n_states]))
    return dist.MultivariateNormal(means, scale_tril=scales[..., None] * roots)


def gamma(n_states, n_channels):
    shape = each(n_states, n_channels, "shape", dist.LogNormal(0, 1))
    return dist.Gamma(shape, each(n_states, n_channels, "rate", dist.LogNormal(0, 2)))


def phases(n_states, n_channels):
    angle = each(n_states, n_channels, "angle", dist.VonMises(0, 0.01))
    return dist.VonMises(angle, each(n_states, n_channels, "concentration", dist.LogNormal(0, 2)))


def overdispersed(n_states, n_channels):
    mean = each(n_states, n_channels, "mean", dist.LogNormal(0, 2))
    with numpyro.plate("unit", n_channels):
        dispersion = numpyro.sample("dispersion", dist.LogNormal(1, 1))
    return dist.NegativeBinomial2(mean, dispersion)


def pooled(n_states, n_channels):
    """The states' means scatter around each channel's own, by a learned amount."""
    centre = numpyro.sample("centre", dist.Normal(0, 3).expand([n_channels]))
    spread = numpyro.sample("spread", dist.LogNormal(0, 0.5))
    means = each(n_states, n_channels, "means", dist.Normal(centre, spread))
    return dist.Normal(means, each(n_states, n_channels, "scales", dist.LogNormal(0, 1))).to_event(1)


def regression(n_states, n_channels, inputs, past):
    weights = numpyro.sample("weights", dist.Normal(0, 2).expand([n_states, n_channels, len(inputs)]))
    echoes = numpyro.sample("echoes", dist.Normal(0, 1).expand([n_states, *past.shape]))
    means = each(n_states, n_channels, "means", dist.Normal(0, 3)) + weights @ inputs + (echoes * past).sum(1)
    return dist.Normal(means, each(n_states, n_channels, "scales", dist.LogNormal(0, 1)))


def choices(n_states, n_channels, inputs):
    weights = numpyro.sample("weights", dist.Normal(0, 2).expand([n_states, n_channels, len(inputs)]))
    return dist.Bernoulli(logits=jnp.dot(weights, inputs))

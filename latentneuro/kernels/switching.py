"""The switching belief: one Gaussian for each discrete state, by second-order generalised pseudo-Bayes (Kim 1994).

Each step carries every state's Gaussian through every state's dynamics, updates all the pairs, and merges those that
end in one state by their moments. Arrays have three lane axes: the earlier state, the present state and the trial.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.nn import logsumexp
from jaxtyping import Array, Float, PyTree

from .categorical import LOG_ZERO, ChainTables, Flags, HMMPosterior
from .counts import Counts, as_observation, match, sites_for
from .filter import Step, forward_filter
from .gaussian import Gaussian, GaussianBelief, System, Transition, predict, update
from .gaussian_algebra import apply, sandwich
from .kalman import backward_gain, following, split_fixed
from .recurrence import given_switch


class Mixture(NamedTuple):
    """A weighted Gaussian for each pair of states. Once they are merged, the earlier state's axis has length 1."""

    log_weights: Float[Array, "#earlier state lanes"]
    components: Gaussian
    log_evidence: Float[Array, "#earlier #state #lanes"]  # how much likelier than average each pair made the sample
    apart: Float[Array, "latents #earlier #state #lanes"]  # how far each pair's mean was from the one it merged into

    @property
    def probabilities(self) -> Float[Array, "state lanes"]:
        return jnp.exp(self.log_weights).sum(0)

    @property
    def mean(self) -> Float[Array, "latents lanes"]:
        return (jnp.exp(self.log_weights) * self.components.mean).sum((1, 2))

    @property
    def merged(self) -> Gaussian:
        """The one Gaussian with the same moments."""
        apart = self.components.mean - self.mean[:, None, None]
        spread = self.components.covariance + apart[:, None] * apart
        return Gaussian(self.mean, (jnp.exp(self.log_weights) * spread).sum((2, 3)))


class SwitchingBelief(NamedTuple):
    """A Markov chain that picks the transition of a Gaussian belief. With `recurrence`, the latents sway its moves."""

    log_initial: Float[Array, " state"]
    log_transitions: Float[Array, "state state"]
    gaussian: GaussianBelief
    recurrence: Float[Array, "state state latents"] | None = None

    def start(self, evidence: System) -> Mixture:
        # A trial's first sample has no earlier state, so its weight is spread evenly along that axis.
        log_weights = jax.nn.log_softmax(jnp.zeros_like(self.log_initial))[0] + self.log_initial[None, :, None]
        return _unmerged(log_weights, self.gaussian.start(evidence))

    def predict(self, state: Mixture, evidence: System) -> Mixture:
        log_weights, components = jax.tree.map(lambda leaf: leaf.swapaxes(-3, -2), state[:2])
        log_moves = resting = self.log_transitions[:, :, None]
        if self.recurrence is not None:
            log_moves, components = given_switch(components, self.log_transitions, self.recurrence)
        predicted = _unmerged(log_weights + resting, self.gaussian.predict(components, evidence))
        # What the latents add to a move counts as evidence for its pair.
        return predicted._replace(log_evidence=jnp.where(resting > LOG_ZERO, log_moves - resting, 0))

    def update(self, state: Mixture, evidence: System) -> tuple[Mixture, Array]:
        whole: Any = eqx.combine(evidence, self.gaussian.fixed)
        observation = whole.observation
        if isinstance(observation, Counts):
            pairs, log_evidence = _update_by_counts(state, observation)
        else:
            pairs, log_evidence = update(state.components, observation)
        log_evidence = log_evidence + state.log_evidence
        peak = jax.lax.stop_gradient(log_evidence.max((0, 1)))
        log_evidence = log_evidence - peak
        joint = state.log_weights + log_evidence
        log_weights = logsumexp(joint, axis=0, keepdims=True)
        total = logsumexp(log_weights, axis=(0, 1))
        shares = jax.nn.softmax(joint, axis=0)
        mean = (shares * pairs.mean).sum(-3, keepdims=True)
        apart = jnp.broadcast_to(pairs.mean - mean, (len(mean), *joint.shape))
        merged = Gaussian(mean, (shares * (pairs.covariance + apart[:, None] * apart)).sum(-3, keepdims=True))
        log_evidence = jnp.broadcast_to(log_evidence - total, joint.shape)
        return Mixture(log_weights - total, merged, log_evidence, apart), total + peak


class Filtered(NamedTuple):
    """The causal estimates at every step. Under jit, the fields that a caller does not read are never stored."""

    log_normaliser: Float[Array, "time lanes"]
    probabilities: Float[Array, "time state lanes"]
    merged: Gaussian  # over the states
    log_evidence: Float[Array, "time earlier state lanes"]
    components: Gaussian  # for each state, with the earlier state's axis of length 1
    expected: Float[Array, "time latents earlier state lanes"]  # each pair's predicted mean, less its `apart`


def switching_filter(
    chain: ChainTables,
    system: System,
    first: Flags,
    valid: Flags,
    state: Mixture | None = None,
    recurrence: Array | None = None,
) -> tuple[Mixture, Filtered]:
    """Filter a batch. Returns the last state, which a later call may continue from, and every step's estimates.

    Args:
        system: As for `kalman_filter`, but the transition's arrays have an axis of states before their lanes.
            The observation may be `Counts`.
        recurrence: Weights on the earlier latents, which add to the chain's log transitions.
    """
    observation = system.observation if isinstance(system.observation, Counts) else _for_all_pairs(system.observation)
    transition = jax.tree.map(lambda leaf: leaf[..., None, :, :], system.transition)
    fixed, evidence = split_fixed(System(_for_all_pairs(system.initial), transition, observation))
    log_initial, log_transitions = (
        jnp.maximum(table, LOG_ZERO) for table in (chain.log_initial, chain.log_transitions)
    )
    belief = SwitchingBelief(log_initial, log_transitions, GaussianBelief(fixed), recurrence)

    def keep(step: Step) -> Filtered:
        now = step.filtered
        expected = step.predicted.components.mean - now.apart
        return Filtered(step.log_normaliser, now.probabilities, now.merged, now.log_evidence, now.components, expected)

    state, steps = forward_filter(belief, evidence, first | ~valid, state=state, keep=keep, recompute=True)
    return state, steps._replace(log_normaliser=jnp.where(valid, steps.log_normaliser, 0))


def posterior_chain(chain: ChainTables, steps: Filtered) -> ChainTables:
    """p(states | x) as a chain whose moves are weighted by the evidence for each pair, with no evidence beside it.

    Filtering it gives `steps.probabilities` back, and the categorical smoother and path algorithms apply to it. Kim's
    smoother differs in leaving out what a sample says of the state before it.
    """
    return ChainTables(chain.log_initial, chain.log_transitions[:, :, None] + steps.log_evidence, sparse=True)


def smooth_moments(
    chain: ChainTables, system: System, steps: Filtered, states: HMMPosterior, recurrence: Array | None = None
) -> Gaussian:
    """The moments of z_t given the whole trial, by a Rauch-Tung-Striebel step for each pair of states.

    Kim gives a pair the smoothed mean of its later state. Here it also keeps its distance from that state's filtered
    mean, which makes the last step's mean exact.

    Args:
        states: The smoothed `posterior_chain`.
    """
    dynamics, noise = (matrix[0, :, :, None] for matrix in (system.transition.dynamics, system.transition.noise))
    transition = Transition(dynamics, jnp.zeros_like(noise[0]), noise)

    def retreat(later: Gaussian, now: tuple[Gaussian, Array, Array]) -> tuple[Gaussian, Gaussian]:
        components, expected, moves = now
        earlier = filtered = jax.tree.map(lambda leaf: leaf.swapaxes(-3, -2), components)
        if recurrence is not None:
            earlier = given_switch(filtered, jnp.maximum(chain.log_transitions, LOG_ZERO), recurrence)[1]
        predicted = predict(earlier, transition).covariance
        gain, left = backward_gain(transition, earlier.covariance, predicted, jnp.asarray(True))
        # No move leaves a trial's last sample, so it stays as filtered.
        leaving = moves.sum(1, keepdims=True)
        shares = moves / jnp.where(leaving > 0, leaving, 1)
        changes = earlier.mean - filtered.mean + apply(gain, later.mean[:, None] - expected)
        change = (shares * changes).sum(-2, keepdims=True)
        spread = left + sandwich(gain, later.covariance[:, :, None]) + (changes - change)[:, None] * (changes - change)
        covariance = jnp.where(leaving > 0, (shares * spread).sum(-2, keepdims=True), filtered.covariance)
        return (Gaussian((filtered.mean + change)[..., 0, :], covariance[..., 0, :]),) * 2

    backward = steps.components, following(steps.expected), following(states.transition_counts)
    last = jax.tree.map(lambda leaf: leaf[-1, ..., 0, :, :], steps.components)
    by_state = jax.lax.scan(retreat, last, backward, reverse=True)[1]
    mean = (by_state.mean * states.probabilities[:, None]).sum(2)
    apart = by_state.mean - mean[:, :, None]
    spread = by_state.covariance + apart[:, :, None] * apart[:, None]
    return Gaussian(mean, (spread * states.probabilities[:, None, None]).sum(3))


def _update_by_counts(state: Mixture, counts: Counts) -> tuple[Gaussian, Array]:
    """`update` with sites that all pairs share.

    Far from where it was matched, a site can exceed any probability. So each state's evidence is corrected by the
    counts' true likelihood.
    """
    log_weights = state.log_weights + state.log_evidence
    sites = sites_for(counts, state._replace(log_weights=log_weights).merged)
    pairs, log_evidence = update(state.components, _for_all_pairs(as_observation(counts, sites)))
    # Without the spread between pairs, which could be wider than the sites allow.
    shares = jax.nn.softmax(log_weights + log_evidence, axis=0)
    by_state = jax.tree.map(lambda leaf: jnp.moveaxis((shares * leaf).sum(-3), -2, 0), pairs)
    return pairs, log_evidence + match(counts, sites, by_state).correction


def _for_all_pairs(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[..., None, None, :], tree)


def _unmerged(log_weights: Array, components: Gaussian) -> Mixture:
    return Mixture(log_weights, components, jnp.zeros_like(log_weights), jnp.zeros_like(components.mean))

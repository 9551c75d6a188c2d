"""The Markov chain of regimes, and the forward recursion of the hidden Markov model.

The regime of a step is the state of a chain with rate matrix Q when the step begins, so two
neighbouring steps are linked by T = exp(Q dt), with dt the length of the earlier one. The hidden
state is (c, k, j): the number of the segment's shocks that predict the next one, the regime,
and the quadrature node of the segment's random parameters. Arrays hold (k, j) on one axis. Given
the probabilities α of the hidden state,

    the segment goes on with probability     α(c, k, j) T(k, k),   and c rises by 1;
    a new one begins with probability        Σⱼ Σ_c α(c, k′, j) · T(k′, k) w(j),   for k′ ≠ k.

Each is multiplied by the density of the observation, and their sum is p(yᵢ | the past).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fracjax._core.matrices import apply, diagonal, pivoted_solve, product
from fracjax._likelihoods.switching.quadrature import Nodes

SQUARINGS = 20
"""The squarings in the matrix exponential, which is then accurate up to 1000 switches in a step."""

Probabilities = Float[Array, "orders nodes"]


class Hypotheses(NamedTuple):
    """A number for each way in which one step can come about."""

    going_on: Float[Array, "*rows orders nodes"]
    beginning: Float[Array, "*rows #regimes nodes"]
    """By the regime that ends, and the new segment's node."""


def generator(rates: Float[Array, "regimes regimes"]) -> Float[Array, "regimes regimes"]:
    """Q: the rates off the diagonal, and on it what makes each row sum to 0."""
    identity = jnp.eye(len(rates))
    rates = rates * (1 - identity)
    return rates - identity * jnp.sum(rates, axis=1, keepdims=True)


def stationary_law(rates: Float[Array, "regimes regimes"]) -> Float[Array, " regimes"]:
    """The π with π Q = 0 and sum 1. It is NaN if there is more than one."""
    scaled = generator(rates / jnp.max(rates))
    # Adding 1 to every entry turns the two conditions into one regular system.
    law = pivoted_solve(scaled.T + 1, jnp.ones((len(rates), 1)))[:, 0]
    return jnp.where(law < 0, 0.0, law)


def transition_matrix(
    rates: Float[Array, "regimes regimes"], time: Float[Array, ""]
) -> Float[Array, "regimes regimes"]:
    """exp(Q time), by scaling and squaring. It carries exp − I, which keeps small rates' digits."""
    small = generator(rates) * time / 2**SQUARINGS
    square = product(small, small)
    change = small + square / 2 + product(square, small) / 6
    change = jax.lax.fori_loop(0, SQUARINGS, lambda _, half: 2 * half + product(half, half), change)
    return jnp.eye(len(rates)) + change


def predict(
    filtered: Probabilities, transition: Float[Array, "regimes regimes"], nodes: Nodes
) -> Hypotheses:
    """The probabilities for the next step, before its observation is seen."""
    members = nodes.members
    shares = apply(members, jnp.sum(filtered, axis=0))
    leaving = shares[:, None] * transition * (1 - jnp.eye(len(transition)))
    return Hypotheses(
        filtered * product(diagonal(transition)[None], members),
        product(leaving, members) * nodes.weights[None],
    )


def update(
    predicted: Hypotheses, log_densities: Hypotheses, first_order: int
) -> tuple[Probabilities, Float[Array, ""]]:
    """The probabilities after the observation, and its log-density.

    `first_order` is the c with which a new segment meets its second step.
    """
    # The densities are scaled by the largest one that has any weight, so the sum cannot underflow.
    negligible = jnp.finfo(predicted.going_on.dtype).tiny ** 0.75
    pairs = [
        (weight, jnp.where(weight > negligible, logs, -jnp.inf))
        for weight, logs in zip(predicted, log_densities, strict=True)
    ]
    highest = [jnp.max(jnp.max(jax.lax.stop_gradient(logs), axis=0)) for _, logs in pairs]
    scale = jnp.maximum(*highest)
    going_on, beginning = (weight * jnp.exp(logs - scale) for weight, logs in pairs)

    begun = jnp.sum(beginning, axis=0, keepdims=True)
    older = jnp.concatenate([0 * begun, going_on[:-2], going_on[-2:-1] + going_on[-1:]])
    older += jnp.where(jnp.arange(len(older))[:, None] == first_order, begun, 0.0)
    total = jnp.sum(jnp.sum(older, axis=0))
    return older * (1 / total), scale + jnp.log(total)

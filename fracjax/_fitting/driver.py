"""The driver that every method shares: a pure `init` and `step`, which know no objective.

The caller evaluates the objective at `state.search.candidate` and passes the result to `step`,
until `state.phase` is `DONE`. A maximisation has up to three phases:

1. `CLIMBING`: a search from the starting values (see `scoring`).
2. `CHALLENGING`: a second search, from the other end of H's range (see `rivals`).
3. `DIFFERENCING`: the observed information J at the winner, from p more gradients. The steps sⱼ are
   conjugate in the expected information I, and each is a fixed share of a standard error. With
   dⱼ = g(θ) − g(θ + sⱼ) ≈ J sⱼ,

       J ≈ Σⱼ (I sⱼ) dⱼᵀ / (sⱼᵀ I sⱼ),

   so that every direction has the same relative error, whatever the units and correlations.

Each step needs exactly one evaluation, so a loop holds the objective's code once. Three loops run
this step: `run` in Python, `blocks` for many data sets on a device, and `task` under a trace.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from fracjax._core.arrays import AnyArray, choose, namespace
from fracjax._core.matrices import apply
from fracjax._fitting import rivals, scoring
from fracjax._fitting.controls import Controls
from fracjax._fitting.objective import Data, Draws, Evaluation, Objective, Point, directly
from fracjax._fitting.optimizers import Custom
from fracjax._fitting.scaling import whitening
from fracjax._fitting.scoring import Search
from fracjax._fitting.status import CONVERGED, RUNNING
from fracjax._model.equation import Params
from fracjax._model.layout import Layout

CLIMBING, CHALLENGING, DIFFERENCING, DONE = range(4)


class State(NamedTuple):
    """A maximisation between two evaluations."""

    phase: Int[Array, ""]
    search: Search
    """The search that is under way; after the first two phases, the one that won."""
    other: Search
    """While `CHALLENGING`, the first search; afterwards, the one that lost."""
    second_won: Bool[Array, ""]
    distinct: Bool[Array, ""]
    """Whether `other` has found a maximum of its own."""
    steps: Float[Array, "p p"]
    """The steps sⱼ of the differences, one in each row."""
    differences: Int[Array, ""]
    """How many of them have been taken."""
    observed: Float[Array, "p p"]
    """The sum so far for J, which is not yet symmetric. NaN if an evaluation has failed."""


class Event(NamedTuple):
    """What a step did, which tells the caller what to do with the objective's latents."""

    accepted: Bool[Array, ""]
    """Whether the search moved to its candidate."""
    swapped: Bool[Array, ""]
    """Whether `search` and `other` then changed places."""


class Carry(NamedTuple):
    """A `State`, with what the objective carries along each of its two searches."""

    state: State
    latent: PyTree
    other_latent: PyTree


def init(theta: Float[AnyArray, "*sets p"], controls: Controls, optimizer: PyTree = None) -> State:
    """The state before the first evaluation. `optimizer` is the state of a `Custom` one."""
    xp, (*sets, slots) = namespace(theta, controls.box), theta.shape
    return State(
        phase=xp.full(sets, CLIMBING, xp.int32),
        search=scoring.begin(theta, controls, optimizer),
        other=scoring.begin(theta, controls, jax.tree.map(xp.copy, optimizer)),
        second_won=xp.zeros(sets, bool),
        distinct=xp.zeros(sets, bool),
        steps=xp.zeros((*sets, slots, slots), controls.box.dtype),
        differences=xp.zeros(sets, xp.int32),
        observed=xp.zeros((*sets, slots, slots), controls.box.dtype),
    )


def point_of(state: State, controls: Controls, fixed: PyTree) -> Point:
    """Where the next step needs the objective."""
    draws = Draws(controls.key, controls.common, state.search.iteration)
    return Point(state.search.candidate, fixed, draws)


def step(
    custom: Custom | None, controls: Controls, state: State, new: Evaluation, data: Data | None
) -> tuple[State, Event]:
    """The state after the objective was `new` at `point_of` it. One that is `DONE` stays so.

    `new` comes without its latent. Only a `custom` optimizer needs the `data`.
    """
    nothing = Event(jnp.array(False), jnp.array(False))
    return jax.lax.cond(
        state.phase < DIFFERENCING,
        lambda: _search(custom, controls, state, new, data),
        lambda: (choose(state.phase == DONE, state, _difference(controls, state, new)), nothing),
    )


def evaluate_and_step(
    objective: Objective,
    layout: Layout,
    custom: Custom | None,
    controls: Controls,
    series: PyTree,
    fixed: Params,
    carry: Carry,
) -> tuple[Carry, Event]:
    """The body of a traced loop, for one data set."""
    point = point_of(carry.state, controls, fixed)
    new = objective.evaluate(directly, layout, point, series, carry.latent)
    plain = new._replace(latent=None, health=jnp.asarray(new.health, float))
    state, event = step(custom, controls, carry.state, plain, Data(series, fixed, carry.latent))
    latent, other = choose(event.accepted, new.latent, carry.latent), carry.other_latent
    return Carry(state, *choose(event.swapped, (other, latent), (latent, other))), event


def _search(
    custom: Custom | None, controls: Controls, state: State, new: Evaluation, data: Data | None
) -> tuple[State, Event]:
    is_first = state.phase == CLIMBING
    search, accepted = scoring.iterate(state.search, new, controls, custom, is_first, data)
    ended = (search.status != RUNNING) | (search.iteration >= controls.iterations)
    ended |= ~is_first & rivals.is_futile(state.other, search, controls)
    state, swapped = jax.lax.cond(
        ended,
        lambda going: _after_search(custom, controls, going),
        lambda going: (going, jnp.array(False)),
        state._replace(search=search),
    )
    return state, Event(accepted, swapped)


def _after_search(
    custom: Custom | None, controls: Controls, state: State
) -> tuple[State, Bool[Array, ""]]:
    """The next phase once a search has ended, and whether the two searches change places."""
    was_second, ended = state.phase == CHALLENGING, state.search
    challenge = ~was_second & controls.seeks_rival
    second_won, distinct = rivals.judge(state.other, ended, controls, custom is not None)
    fresh = scoring.begin(rivals.restart(ended, controls), controls, ended.optimizer)
    other = choose(challenge, fresh, state.other)
    swapped = challenge | (was_second & ~second_won)
    search, other = choose(swapped, (other, ended), (ended, other))

    converged = scoring.summit(search, controls.reach).status == CONVERGED
    difference = converged & (controls.spacing != 0)
    steps = _conjugate_steps(search.at.information, controls)
    candidate = jnp.where(difference, search.theta + steps[0], search.candidate)
    phase = jnp.where(challenge, CHALLENGING, jnp.where(difference, DIFFERENCING, DONE))
    following = state._replace(
        phase=phase.astype(jnp.int32),
        search=search._replace(candidate=candidate),
        other=other,
        second_won=was_second & second_won,
        distinct=was_second & distinct,
        steps=steps,
    )
    return following, swapped


def _conjugate_steps(information: Float[Array, "p p"], controls: Controls) -> Float[Array, "p p"]:
    """Steps of `spacing` standard errors, or of that share of the `reach` if it is shorter."""
    axes = whitening(information, jnp.ones(len(information), bool), controls.ridge).T
    excess = jnp.max(abs(axes) / controls.reach[None], axis=1, keepdims=True)
    return controls.spacing * axes / jnp.maximum(1.0, excess)


def _difference(controls: Controls, state: State, new: Evaluation) -> State:
    """Add one term to the sum for the observed information."""
    search, taken = state.search, state.differences + 1

    def row(number: Int[Array, ""]) -> Float[Array, " p"]:
        chosen = jnp.arange(len(state.steps)) == number
        return jnp.sum(jnp.where(chosen[:, None], state.steps, 0.0), axis=0)

    image = apply(search.at.information, row(state.differences))
    length = jnp.sum(image * row(state.differences))
    change = jnp.where(jnp.isfinite(new.value), search.at.gradient - new.gradient, jnp.nan)
    return state._replace(
        phase=jnp.where(taken < controls.size, DIFFERENCING, DONE).astype(jnp.int32),
        search=search._replace(candidate=search.theta + row(taken)),
        differences=taken,
        observed=state.observed + jnp.outer(image / jnp.where(length > 0, length, 1.0), change),
    )

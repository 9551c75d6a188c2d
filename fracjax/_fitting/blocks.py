"""The driver's loop on the device, for blocks of many data sets.

The host sends a block, the device runs whole maximisations in one `while_loop`, and the host reads
one matrix back. Nothing crosses in between, and each device loops on its own.

A CPU takes the data sets of a block one after another, each to its end. An accelerator steps all of
them together, so those that have finished would idle until the slowest has. There a round ends once
most have finished, and the rest are gathered into new, narrower blocks.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import PartitionSpec
from jaxtyping import Array, Bool, Float, PyTree

from fracjax._core.arrays import AnyArray, as_matrix, as_slice, from_matrix, take
from fracjax._core.compile import program
from fracjax._core.devices import device_count, gather, on_one_cpu
from fracjax._core.scans import put
from fracjax._core.workload import Workload
from fracjax._fitting import driver
from fracjax._fitting.conclusion import conclude
from fracjax._fitting.controls import Controls, make_controls
from fracjax._fitting.driver import Carry
from fracjax._fitting.launch import launch
from fracjax._fitting.objective import Objective
from fracjax._fitting.outcome import Outcome
from fracjax._fitting.problem import Problem
from fracjax._fitting.run import Histories, Thetas
from fracjax._model.equation import Params
from fracjax._model.layout import Layout

WORTH_COMPILING = 32
"""The width past which a CPU's batch gets a loop of its own. Compiling that takes seconds for each
model, where Python's loop shares its programs but costs a millisecond a step."""

STEPS = 24
"""The most steps in a round, for each data set of a block. More would mean fewer launches, but a
larger table of histories and a longer wait for progress, Ctrl-C and the deadline."""

NARROWING = 8
"""A round on an accelerator ends when one in so many data sets is left, and the next blocks are so
many times narrower. Less would waste fewer passes, but each width is a compilation."""

NARROWEST = 32
"""The data sets on each device below which a narrower block would be no faster."""

_LANES = "lanes"


class _Inputs(NamedTuple):
    """What the programs know of a data set, besides its state."""

    number: Float[AnyArray, ""]
    """Its position in the problem, or -1 for the padding of a block."""
    series: PyTree
    fixed: Params
    theta: Float[Array, " p"]
    controls: Controls


class _Model(NamedTuple):
    """The static arguments of the programs."""

    objective: Objective
    layout: Layout
    seeks_rival: bool


_StageProgram = Callable[..., Float[Array, "width any"]]


def runs_on_device(problem: Problem) -> bool:
    """Whether a problem's maximisations are worth one program."""
    return problem.width > (WORTH_COMPILING if on_one_cpu() else 1)


def maximise_on_device(
    problem: Problem, objective: Objective, theta: Thetas, stage: str, controls: dict[str, PyTree]
) -> tuple[Outcome, Histories]:
    """Every data set's maximisation from `theta`. `controls` are arguments of `make_controls`."""
    layout, everyone = problem.layout, np.arange(len(problem))
    words, count = np.asarray(jax.random.key_data(problem.key)), problem.observations.count
    made = make_controls(layout, layout.size, key=words, box=problem.box, count=count, **controls)
    inputs = _Inputs(everyone.astype(float), problem.series, problem.fixed, theta, made)  # type: ignore[arg-type]

    model = _Model(objective, layout, seeks_rival="restarts" in controls)

    def run(
        function: _StageProgram,
        workload: Workload,
        sets: np.ndarray,
        inputs: _Inputs,
        states: np.ndarray | None,
    ) -> Iterator[tuple[np.ndarray, Float[np.ndarray, "width any"]]]:
        """One of the programs on each block that these data sets fill: its members and result."""
        compiled = program(_on_each_device, 0, 1, workload=workload)
        for block, live in replace(problem, width=_width_for(len(sets), problem.width)).blocks(
            sets
        ):
            own, own_states = take((inputs, states), as_slice(block))
            own = own._replace(number=np.where(live, own.number, -1.0))
            found = launch(compiled, (function, model), (own, own_states), problem.memory)
            yield block[live], np.asarray(found)
            problem.report(stage, 0)

    def for_everyone(
        function: _StageProgram, inputs: _Inputs, states: np.ndarray | None
    ) -> Float[np.ndarray, "sets any"]:
        results = run(function, Workload.LIGHT, everyone, inputs, states)
        return np.concatenate([found[: len(members)] for members, found in results])

    # Only the rounds and an objective's first latent need the data.
    light = inputs._replace(series=None)
    states = for_everyone(
        _begin, light if type(objective).start is Objective.start else inputs, None
    )
    pending, tables = everyone, list[np.ndarray]()
    while len(pending) and not (tables and problem.deadline.passed()):
        for members, found in run(_advance, problem.workload.heavy, pending, inputs, states):
            states[as_slice(members)] = found[: len(members), : states.shape[1]]
            table = found[:, states.shape[1] :].reshape(len(found), STEPS, -1)
            tables.append(table[table[..., 0] >= 0])
        pending = pending[states[pending, 0] != driver.DONE]
    found = for_everyone(_conclude, light, states)
    outcome, second_won = from_matrix(found, (Outcome.blank((), layout.size), np.array(False)))
    table = np.concatenate(tables)
    sets, second = table[:, 0].astype(int), table[:, 1] == driver.CHALLENGING
    return outcome, Histories.of_winners(table[:, 2:], sets, second, second_won)


def _width_for(pending: int, width: int) -> int:
    """The widest block of which these data sets would fill more than a quarter."""
    while not on_one_cpu() and 4 * pending <= width and _narrows(width // device_count()):
        width //= NARROWING
    return width


def _narrows(lanes: int) -> bool:
    return lanes >= NARROWING * NARROWEST


def _on_each_device(
    function: _StageProgram, static: _Model, inputs: _Inputs, states: Array | None
) -> Float[Array, "width any"]:
    """`function` of each device's own part of a block, so that no loop waits for another device."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.empty:
        return function(static, inputs, states)
    split = PartitionSpec(mesh.axis_names)
    local = jax.shard_map(
        partial(function, static), in_specs=split, out_specs=split, check_vma=False
    )
    return gather(local(inputs, states))


def _first_carry(objective: Objective, own: _Inputs) -> Carry:
    latent = objective.start(own.series)
    return Carry(driver.init(own.theta, own.controls), latent, latent)


def _restored(objective: Objective, own: _Inputs, flat: Float[Array, " numbers"]) -> Carry:
    """A carry from the vector in which the host keeps it. Padding has nothing to do."""
    carry = ravel_pytree(_first_carry(objective, own))[1](flat)
    phase = jnp.where(own.number < 0, driver.DONE, carry.state.phase)
    return carry._replace(state=carry.state._replace(phase=phase))


def _begin(model: _Model, inputs: _Inputs, _: None) -> Float[Array, "width numbers"]:
    """Each data set's first carry as a vector, whose first entry is the phase."""
    return jax.vmap(lambda own: ravel_pytree(_first_carry(model.objective, own))[0])(inputs)


def _advance(
    model: _Model, inputs: _Inputs, states: Float[Array, "width numbers"]
) -> Float[Array, "width any"]:
    """One round: the new carries, and beside them a table of the accepted iterations.

    An entry of the table holds the data set's number or else -1, the phase, θ and the objective.
    """
    objective, layout, _ = model
    width, empty = len(states), jnp.full((STEPS, layout.size + 3), -1.0, states.dtype)

    def take_steps(
        own: _Inputs, flat: Array, table: Array, used: Array, go_on: Callable[[Array], Array]
    ) -> tuple[Array, Array, Array]:
        def has_work(loop: tuple[Carry, Array, Array]) -> Bool[Array, ""]:
            carry, table, used = loop
            return go_on(carry.state.phase != driver.DONE) & (used < len(table))

        def one_step(loop: tuple[Carry, Array, Array]) -> tuple[Carry, Array, Array]:
            before, table, used = loop
            carry, event = driver.evaluate_and_step(
                objective, layout, None, own.controls, own.series, own.fixed, before
            )
            value = jnp.where(
                event.swapped, carry.state.other.at.value, carry.state.search.at.value
            )
            entry = jnp.hstack(
                [
                    jnp.where(event.accepted, own.number, -1.0),
                    before.state.phase.astype(table.dtype),
                    before.state.search.candidate,
                    value,
                ]
            )
            return carry, put(table, used, entry), used + 1

        loop = _restored(objective, own, flat), table, used
        carry, table, used = jax.lax.while_loop(has_work, one_step, loop)
        return ravel_pytree(carry)[0], table, used

    def in_turn(filled: tuple[Array, Array], one: tuple[_Inputs, Array]) -> tuple[tuple, Array]:
        flat, table, used = take_steps(*one, *filled, go_on=lambda running: running)
        return (table, used), flat

    def together(own: _Inputs, flat: Array) -> tuple[Array, Array]:
        few = width // NARROWING if _narrows(width) else 0

        def go_on(running: Array) -> Bool[Array, ""]:
            return jax.lax.psum(running.astype(jnp.int32), _LANES) > few

        return take_steps(own, flat, empty, jnp.int32(0), go_on)[:2]

    if on_one_cpu():
        shared = jnp.tile(empty, (width, 1)), jnp.int32(0)
        (table, _), states = jax.lax.scan(in_turn, shared, (inputs, states))
    else:
        states, table = jax.vmap(together, axis_name=_LANES)(inputs, states)
    return jnp.hstack([states, table.reshape(width, -1)])


def _conclude(
    model: _Model, inputs: _Inputs, states: Float[Array, "width numbers"]
) -> Float[Array, "width any"]:
    """Each data set's `Outcome`, and whether its second search won."""

    def one(own: _Inputs, flat: Array) -> tuple[Outcome, Array]:
        like, restore = ravel_pytree(driver.init(own.theta, own.controls))
        state = restore(flat[: len(like)])
        return conclude(model.layout, own.controls.box, state, model.seeks_rival), state.second_won

    return as_matrix(jax.vmap(one)(inputs, states))

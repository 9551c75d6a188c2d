"""Simulating any equation by Strang splitting, on a grid that is refined where it needs to be.

The noise is drawn exactly at the substeps. Over a substep of length h with the increment ΔB,

    Y ← Φ_μ(h / 2) ∘ Φ_σ(ΔB) ∘ Φ_μ(h / 2) (Y),

where Φ_μ and Φ_σ are the flows of the drift and of the diffusion, which `flow` integrates. The
drift so meets the noise only where its law is exact. Noise that is linear between those times would
have too little variance, by an amount that hardly falls with h when the noise is rough.

A substep's coarseness is h times the drift's rate. A pilot run measures it, and intervals in which
it is too large are cut into several.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from fracjax._core.compile import program
from fracjax._core.errors import ConvergenceWarning, warn
from fracjax._core.limits import check_array
from fracjax._core.runtime import is_concrete
from fracjax._core.workload import Workload
from fracjax._data.series import Grid, Series, make_grid
from fracjax._model.equation import Equation, Params, ParamValues
from fracjax._noise.factor import noise_factor
from fracjax._sde.flow import (
    NOISE_REACH,
    REACH,
    StepControl,
    Substep,
    cross,
    noise_field,
    rates,
    steps_in_time,
)
from fracjax._sde.integrate import BLOCK
from fracjax._sde.loops import differentiable
from fracjax._sde.schemes import step

FINE = 0.25
"""The coarseness that is aimed at. The noise then loses a hundredth of its variance."""

COARSE = 1.0
"""The coarseness at which it loses a sixth, and a traced path becomes NaN."""

CONTROL = StepControl(reach=REACH / 2, spare=96, stops_at_edge=True)
"""Steps half as long as a likelihood takes, since a simulation is run only once."""

REVERSIBLE = 256
"""The most steps in a substep under reverse mode in many parameters, which pays for all of them."""

PILOT_PATHS = 16
"""The paths of a pilot run, where all would take long. More would measure the coarseness better."""


class Past(NamedTuple):
    """The noise before the first row, which the noise after it remembers."""

    steps: Float[np.ndarray, " known"]
    increments: Float[np.ndarray, "known d"]
    """Over each step. The first row starts the path, and has none."""


class Drawing(NamedTuple):
    """How paths are drawn. Static under `jit`."""

    equation: Equation
    scheme: str
    substeps: int
    paths: int


def default_substeps(rows: int) -> int:
    """Substeps in each interval: at least 16, and at least 1024 in all."""
    return max(16, -(-1024 // max(rows - 1, 1)))


def resolved_paths(
    drawing: Drawing,
    key: PRNGKeyArray,
    params: ParamValues,
    series: Series,
    past: Past | None = None,
) -> Float[Array, "rows m count"]:
    """Paths from the first row of `series`, with intervals that are too coarse cut into several.

    A traced call cannot cut them, and gives NaN from the first one that is far too coarse.
    """
    measured = None
    if is_concrete(key, params, series):
        work = len(series.times) * drawing.substeps * drawing.paths
        pilot = drawing._replace(paths=min(drawing.paths, PILOT_PATHS)) if work > BLOCK else drawing
        # To judge by the paths that are returned would weed out the extreme ones.
        measured = even_paths(pilot, jax.random.fold_in(key, 1), params, series, past)[1]
    if measured is None or not is_concrete(measured):
        paths, coarseness = even_paths(drawing, key, params, series, past)
        return paths * jnp.where(jnp.cumsum(coarseness > COARSE) > 0, jnp.nan, 1.0)[:, None, None]
    parts = _subdivisions(np.asarray(measured))
    if parts.max() > 1:
        width = 50 * drawing.substeps + drawing.paths * drawing.equation.dim
        check_array(parts.sum() * width, "Following the drift's rate", "Ask for a shorter time")
        series = subdivided(series, parts)
    paths, coarseness = even_paths(drawing, key, params, series, past)
    if (worst := np.nan_to_num(coarseness).max()) > 2 * FINE and np.isfinite(paths).all():
        why = f"The integration step times the drift's rate is {worst:.2g}: the paths are biased."
        warn(why, ConvergenceWarning)
    return paths if parts.max() == 1 else jnp.asarray(np.asarray(paths)[np.cumsum(parts) - 1])


def even_paths(
    drawing: Drawing,
    key: PRNGKeyArray,
    params: ParamValues,
    series: Series,
    past: Past | None = None,
) -> tuple[Float[Array, "rows m count"], Float[Array, " rows"]]:
    """Paths with the same number of substeps in each interval, and the coarseness in each."""
    if past is None:
        return program(_draw, 0, workload=Workload.LIGHT)(drawing, key, params, series)
    lengths = np.asarray(series.grid.steps)[1:] / drawing.substeps
    steps = np.append(past.steps, np.repeat(lengths, drawing.substeps))
    joined = make_grid(steps, np.arange(len(steps)) == 0), past.increments
    return program(_draw, 0, workload=Workload.LIGHT)(drawing, key, params, series, joined)


def subdivided(series: Series, parts: Int[np.ndarray, " rows"]) -> Series:
    """One path's rows, with the step to each cut into so many equal ones. The first has one."""
    owner = np.repeat(np.arange(len(parts)), parts)
    left = np.cumsum(parts)[owner] - 1 - np.arange(len(owner))
    steps = (np.asarray(series.grid.lengths)[np.asarray(series.grid.which)] / parts)[owner]
    held = {name: np.asarray(own)[owner - (left > 0)] for name, own in series.covariates.items()}
    times = np.asarray(series.times)[owner] - left * steps
    values = np.asarray(series.values)[owner]
    return Series(values, times, make_grid(steps, owner == 0), True, held)  # type: ignore[arg-type]


def _subdivisions(measured: Float[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """Powers of two, and all alike where that costs little, so that calls share their programs."""
    measured = np.clip(np.nan_to_num(measured), FINE / 2, 2.0**14)
    parts = 2 ** np.ceil(np.log2(2 * measured / FINE)).astype(int)
    if measured.max() <= FINE:
        return np.ones(len(measured), int)
    alike = parts.max() * (len(parts) - 1) <= 4 * parts[1:].sum()
    return np.append(1, np.where(alike, parts.max(), parts[1:]))


def _draw(
    drawing: Drawing,
    key: PRNGKeyArray,
    params: Params,
    series: Series,
    joined: tuple[Grid, Float[Array, "known d"]] | None = None,
) -> tuple[Float[Array, "rows m count"], Float[Array, " rows"]]:
    """`joined` is the grid of the past steps and the substeps, and the past increments."""
    equation, scheme, substeps, count = drawing
    rows, width = len(series.times) - 1, equation.noise_dim
    grid, known = joined or (series.grid.refine(substeps), jnp.zeros((substeps, width)))
    factor, mean = noise_factor(params["hurst"], grid), jnp.zeros((rows * substeps, width))
    if joined is not None:
        normals = factor.errors(jnp.concatenate([known, mean])) / factor.variances[:, None] ** 0.5
        mean = factor.colour(normals.at[len(known) :].set(0.0))[len(known) :]
    factor = jax.tree.map(lambda leaf: leaf[len(known) :], factor)
    blocks = -(-count // max(1, BLOCK // max(rows * substeps * width, 1)))
    size, lengths = -(-count // blocks), series.grid.steps[1:] / substeps

    def interval(
        y: Array, row: tuple[Array, Array, Params, Array]
    ) -> tuple[Array, tuple[Array, Array]]:
        start, length, covariates, noise = row

        def advance(y: Array, part: tuple[Array, Array]) -> tuple[Array, Array]:
            def one(y: Array, increment: Array) -> tuple[Array, Array]:
                substep, own = (
                    Substep(start + part[0] * length, length, increment),
                    params | covariates,
                )
                y = differentiable(partial(strang_step, equation, scheme), own, substep, y)
                return y, _coarseness(equation, own, substep, y)

            y, coarseness = jax.vmap(one, 1, (1, 0))(y, part[1])
            return y, coarseness.mean()

        y, coarseness = jax.lax.scan(advance, y, (jnp.arange(substeps, dtype=y.dtype), noise))
        return y, (y, coarseness.mean())

    def block(key: PRNGKeyArray) -> tuple[Array, Array]:
        # The first row has no noise, but takes its turn of the key's normals.
        normals = jax.random.normal(key, ((rows + 1) * substeps, width * size))[substeps:]
        noise = factor.colour(normals).reshape(rows * substeps, width, size) + mean[:, :, None]
        start, before = jax.tree.map(lambda leaf: leaf[:-1], (series.times, series.covariates))
        inputs = start, lengths, before, noise.reshape(rows, substeps, width, size)
        return jax.lax.scan(interval, jnp.tile(series.values[0, :, None], (1, size)), inputs)[1]

    paths, own = jax.lax.map(block, jax.random.split(key, blocks))
    paths = jnp.moveaxis(paths, 0, 2).reshape(rows, equation.dim, blocks * size)[..., :count]
    first = jnp.broadcast_to(series.values[:1, :, None], (1, equation.dim, count))
    # A path's passing excursion counts for less than the rate that is usual along it.
    own, lengths = own.mean(axis=0), jax.lax.stop_gradient(lengths)
    usual = jnp.mean(jnp.nan_to_num(own / lengths, posinf=0.0)) * lengths
    return jnp.concatenate([first, paths]), jnp.pad(jnp.maximum(own / 4, usual), (1, 0))


def strang_step(
    equation: Equation, scheme: str, reversible: bool, params: Params, substep: Substep, y: Array
) -> Float[Array, " m"]:
    """The state after one substep. The schemes of lower order take their one plain step."""
    start, length, increment = substep
    if scheme != "rk4":
        return step(equation, scheme, params, start, length, y, increment)
    steps = steps_in_time(equation, params, start, length, y) / 2

    def phase(y: Array, shares: tuple[Array, Array, Array]) -> tuple[Array, None]:
        part = Substep(start + shares[0] * length, shares[1] * length, shares[2] * increment)
        fewest = jnp.maximum(2 * shares[1] * steps, 1.0)
        if equation.additive:
            y += noise_field(equation, params, part, y)
            part = part._replace(increment=jnp.zeros_like(increment))
        else:
            # The noise's rate can vanish at the start and not on the way.
            move = noise_field(equation, params, part, y)
            stretch = jax.vmap(partial(rates, equation, params, part))(jnp.stack([y, y + move]))[1]
            fewest = jnp.maximum(fewest, jnp.minimum(stretch.max() / NOISE_REACH, 32))
        return cross(
            equation, scheme, params, part, y, fewest, CONTROL, REVERSIBLE * reversible
        ), None

    # When each phase begins, how long it lasts and how much of the noise it takes.
    phases = [(0, 0.5, 0), (0.5, 0, 1), (0.5, 0.5, 0)]
    phases = [(0, 0.5, 0), (0.5, 0.5, 1)] if equation.additive else phases
    return jax.lax.scan(phase, y, tuple(np.array(phases, y.dtype).T))[0]


def _coarseness(equation: Equation, params: Params, substep: Substep, y: Array) -> Float[Array, ""]:
    """How far the noise's effect on the state changes within a substep."""
    params, substep, y = jax.lax.stop_gradient((params, substep, y))
    rate = rates(equation, params, substep, y)[0]
    if equation.autonomous:
        return rate
    times = substep.start + substep.length * jnp.array([0.2, 0.5, 0.9])
    fields = jax.vmap(equation.diffusion, (0, None, None))(times, y, params)
    change = jnp.nanmax(jnp.ptp(fields, axis=0).sum(axis=1) / abs(fields).max(axis=0).sum(axis=1))
    return jnp.fmax(rate, jnp.fmax(change, 0.0))

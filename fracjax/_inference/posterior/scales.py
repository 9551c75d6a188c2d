"""The size of each parameter that the data suggest, in whatever units they have."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fracjax._core.arrays import real_type
from fracjax._core.compile import program
from fracjax._core.lifetimes import OwnedCache
from fracjax._core.workload import Workload
from fracjax._fitting import search
from fracjax._fitting.diagnosis import Matrices, invert
from fracjax._fitting.objective import Objective
from fracjax._fitting.problem import Problem
from fracjax._fitting.run import Thetas
from fracjax._fitting.start import starting_points
from fracjax._fitting.status import CONVERGED
from fracjax._model.equation import Equation
from fracjax._model.layout import Layout


class Scales(NamedTuple):
    """Of each row, in the coordinates θ."""

    centre: Thetas
    """A rough estimate which, unlike the fit's, is not drawn to the boundaries of H and sigma."""
    settled: Bool[np.ndarray, " rows"]
    """Whether there is one. Otherwise the centre is the fit's estimate."""
    information: Matrices
    """At the centre."""
    unit: Thetas
    """The change that one observation could just detect. For measurement noise, a step squared."""
    shift: Float[np.ndarray, "rows p h"]
    stretch: Float[np.ndarray, "rows p h"]
    """One step's noise keeps its size as H changes if θ exp(stretch H) + shift H keeps its own."""


def scales(problem: Problem, objective: Objective | None, theta: Thetas, cov: Matrices) -> Scales:
    """Of rows that are packed, with these estimates."""
    layout, moves, information = problem.layout, problem.observations.moves, precision_of(cov)
    settled = np.zeros(len(theta), bool)
    if objective is not None:
        centre, there, settled = _rough(problem, objective)
        theta = np.where(settled[:, None], centre, theta)
        information = np.where(settled[:, None, None], there, information)
    unit = np.sqrt(problem.observations.count[:, None] / np.einsum("rii->ri", information))
    squares = moves.mean((moves.after - moves.before) ** 2)[:, 0]
    for entry in layout.entries:
        if entry.squared:
            each = squares[:, entry.free] if entry.shape else squares.mean(axis=1, keepdims=True)
            unit[:, layout.squared] = each
    log_step = moves.mean(np.log(moves.steps))
    shift, stretch = (log_step * each for each in _powers[problem.equation, layout])
    return Scales(theta, settled, information, unit, shift, stretch)


def _rough(problem: Problem, objective: Objective) -> tuple[Thetas, Matrices, np.ndarray]:
    """The estimate by moments, the information there, and whether it was found.

    A user's model has one only for H. The rest is maximised at that H, with no measurement noise.
    """
    layout, guess = problem.layout, starting_points(replace(problem, init={}))
    if problem.equation.guess:
        at = search.evaluate(problem, objective, guess)
        return guess, np.asarray(at.information), np.isfinite(at.value)
    held = layout.squared | np.isin(np.arange(layout.size), layout.hursts)
    guess[:, layout.squared] = 0.0
    start, box = np.where(held, guess, starting_points(problem)), problem.box
    top = search.maximise(problem, objective, start, box=np.where(held, guess[:, None], box))
    information, slope = np.asarray(top.at.information, np.float64), top.at.gradient[:, ~held]
    cov = invert(information, np.broadcast_to(~held, guess.shape), 1e-8)[0][:, ~held][..., ~held]
    # A search can also end on a plateau, where a parameter is too small to matter.
    arrived = np.einsum("ri,rij,rj->r", slope, cov, slope) < 1
    return top.point, information, arrived & (top.status == CONVERGED)


def precision_of(cov: Matrices) -> Matrices:
    """The inverse, with zeros where nothing is known."""
    known = np.isfinite(np.einsum("rii->ri", cov))
    return np.nan_to_num(invert(np.nan_to_num(cov, posinf=0.0), known, 0.0)[0], posinf=0.0)


def _find_powers(model: tuple[Equation, Layout]) -> Float[np.ndarray, "2 p h"]:
    """How θ must move to scale the noise that each free H drives: by a shift, or by a factor.

    It is solved for at two points, and holds if both agree. For sigma it is a shift of 1 in its
    logarithm, and for a diffusion constant one of 2.
    """
    equation, layout = model
    if layout.hurst is None:
        return np.zeros((2, layout.size, 0))
    random, moves = np.random.default_rng(0), []
    starts = {name: constraint.start for name, constraint in equation.constraints.items()}
    points = random.uniform(0.2, 0.8, (2, layout.size))
    states = random.uniform(0.2, 0.9, (4, equation.dim))
    hurst = next(entry for entry in layout.entries if entry.name == "hurst")
    columns = np.eye(equation.noise_dim)[:, hurst.free] if hurst.shape else np.ones((1, 1))
    fixed = starts | {e.name: np.ones(e.shape) for e in layout.entries if e.squared}
    for point in points:
        found = program(_diffusions, 0, 1, workload=Workload.LIGHT)(
            equation, layout, point.astype(real_type()), fixed, states
        )
        slopes, values = (np.nan_to_num(np.asarray(each, np.float64)) for each in found)
        wanted = (values[..., None] * columns).reshape(-1, columns.shape[1])
        moves.append(np.linalg.lstsq(slopes.reshape(-1, layout.size), wanted, rcond=1e-5)[0])
    factors = np.array(moves) / points[..., None] * ~layout.logarithmic[:, None]
    agreed = [np.where(abs(a - b) < 1e-3, a, 0.0) for a, b in (moves, factors)]
    return np.round(agreed, 3)


_powers = OwnedCache(_find_powers)


def _diffusions(
    equation: Equation, layout: Layout, theta: Array, fixed: dict, states: Float[Array, "n m"]
) -> tuple[Float[Array, "n m d p"], Float[Array, "n m d"]]:
    def at(point: Array) -> tuple[Array, Array]:
        params = layout.unpack(point, fixed) | dict.fromkeys(equation.covariates, jnp.ones(()))
        return (jax.vmap(lambda y: equation.diffusion(jnp.ones(()), y, params))(states),) * 2

    return jax.jacfwd(at, has_aux=True)(theta)

"""Calling the driver in chunks: evaluating, maximising and differencing an objective."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from fracjax._fitting import driver
from fracjax._fitting.driver import Controls, Plan, Record, State
from fracjax._fitting.objective import Evaluation, Objective
from fracjax._fitting.problem import Problem, take

Thetas = Float[np.ndarray, "rows p"]


def epsilon() -> float:
    """The rounding unit of the precision in force."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


class Run:
    """The searches of all rows. Between chunks the unfinished ones are regrouped.

    `controls` override the defaults of `driver.Controls`, for all rows or row by row.
    """

    def __init__(
        self, problem: Problem, objective: Objective, theta: Thetas, latent: Any, **controls: Any
    ) -> None:
        self.problem, rows = problem, len(problem)
        self.plan = Plan(objective, problem.layout, problem.optimizer)
        key = np.asarray(jax.random.key_data(controls.pop("key", problem.key)))
        box = np.broadcast_to(controls.pop("box", problem.box), (rows, *problem.box.shape))
        scalars = {"budget": 0, "common": True, "custom": False, "tolerance": 0.0, "gain": 1.0}
        scalars |= {"ridge": max(1e-11, 30 * epsilon()), "hold": np.inf, **controls}
        kinds = {"budget": np.int32, "common": bool, "custom": bool}
        arrays: dict[str, Any] = {
            name: np.full(rows, value, kinds.get(name, float)) for name, value in scalars.items()
        }
        arrays |= {"key": np.broadcast_to(key, (rows, key.shape[-1])), "box": box}
        self.controls = Controls(**arrays)
        # Only θ differs between rows unless the objective carries something.
        self.state: Any = take(self._begin([0], theta), np.zeros(rows, int))
        if rows > 1 and latent is None and jax.tree.leaves(self.state.at.latent):
            self.state = self._begin(np.arange(rows), theta)
        start = np.clip(theta, box[:, 0], box[:, 1]).astype(self.state.theta.dtype)
        at = self.state.at._replace(latent=self.state.at.latent if latent is None else latent)
        self.state = jax.tree.map(
            np.array, self.state._replace(theta=start, candidate=start, at=at)
        )
        self._records: list[list[Record]] = [[] for _ in range(rows)]

    @property
    def running(self) -> Bool[np.ndarray, " rows"]:
        """The rows that have neither converged nor failed."""
        return self.state.status == driver.RUNNING

    def advance(self, which: Bool[np.ndarray, " rows"], budget: Any, stage: str = "") -> None:
        """Run the chosen rows for `budget` iterations, `driver.CHUNK` at most."""
        rows, before = np.flatnonzero(which), self.state.iteration.copy()
        budget = np.minimum(np.broadcast_to(budget, which.shape), driver.CHUNK).astype(np.int32)
        inputs = take((self.controls._replace(budget=budget), self.state), rows)
        state, records = self.problem.take(rows).map(driver.advance, self.plan, *inputs)
        for every, part in zip(jax.tree.leaves(self.state), jax.tree.leaves(state), strict=True):
            every[rows] = part
        taken = self.state.iteration - before
        for place, row in enumerate(rows):
            self._records[row].append(Record(*(field[place, : taken[row]] for field in records)))
        if stage:
            self.problem.report(stage, int(taken.max()))

    def record(self, row: int) -> Any:
        """The `Record` of one row's accepted iterations, as NumPy arrays."""
        fields = [np.concatenate(parts) for parts in zip(*self._records[row], strict=True)]
        return Record(*(field[fields[-1]] for field in fields))

    def history(self, row: int) -> Float[np.ndarray, "iterations p+1"]:
        """One row's θ at each accepted iteration, with the objective in the last column."""
        record = self.record(row)
        return np.column_stack([record.theta, record.value]).astype(np.float64)

    def _begin(self, rows: Any, theta: Thetas) -> State:
        return self.problem.take(rows).map(driver.begin, self.plan, np.asarray(theta, float)[rows])


@dataclass(frozen=True)
class Maximum:
    """Where the searches ended. Every field has rows first."""

    theta: Thetas
    """The maximum: `point`, moved by a last Newton step if the search converged."""
    value: Float[np.ndarray, " rows"]
    point: Thetas
    at: Any
    """The `Evaluation` at `point`."""
    status: np.ndarray
    """One of the driver's statuses. `RUNNING` means that the iterations ran out."""
    history: list[Float[np.ndarray, "iterations p+1"]]


def evaluate(
    problem: Problem, objective: Objective, theta: Thetas, latent: Any = None, **controls: Any
) -> Evaluation:
    """The objective of each row at its θ, as NumPy. The value is -inf where it fails.

    A `key` among the `controls`, one for all rows or one for each, replaces the problem's.
    """
    run = Run(problem, objective, theta, latent, box=[[-np.inf], [np.inf]], **controls)
    run.advance(run.running, 1)
    return run.state.at


def maximise(
    problem: Problem,
    objective: Objective,
    theta: Thetas,
    latent: Any = None,
    *,
    iterations: int = 200,
    tolerance: float | None = None,
    stage: str = "",
    **controls: Any,
) -> Maximum:
    """Maximise with common random numbers until gᵀ I⁻¹ g is below `tolerance`.

    That is the squared distance from the maximum in standard errors. With `custom=True` the user's
    optimizer takes the steps; otherwise scoring does, with backtracking.
    """
    tolerance = tolerance or default_tolerance()
    run = Run(problem, objective, theta, latent, tolerance=tolerance, **controls)
    finish(run, iterations, stage)
    return maximum_of(run)


def default_tolerance() -> float:
    """A hundredth of a standard error, squared; somewhat more in float32."""
    return max(1e-4, 1e4 * epsilon())


def finish(run: Run, iterations: int, stage: str = "") -> None:
    """Advance every row until it stops or has used its iterations."""
    # Short chunks keep the rows of a vmapped block from waiting long for its slowest.
    chunk = driver.CHUNK if run.problem.width == 1 else 2
    while (which := run.running & (run.state.iteration < iterations)).any():
        longer = which.sum() <= run.problem.width
        budget = np.minimum(iterations - run.state.iteration, driver.CHUNK if longer else chunk)
        run.advance(which, budget, stage)


def maximum_of(run: Run) -> Maximum:
    """The result of a run with common random numbers."""
    state = run.state
    gain = np.sum(state.at.gradient * state.newton, axis=1)
    # Within a tenth of a standard error, rounding can hide the rest of the climb.
    near = (state.status == driver.STALLED) & (abs(gain) < 1e-2)
    status = np.where(near, driver.CONVERGED, state.status)
    short = (abs(state.newton) < run.problem.layout.reach() / 10).all(axis=1)
    polish = (state.status == driver.CONVERGED) & short
    point = state.theta.astype(np.float64)
    return Maximum(
        np.where(polish[:, None], point + state.newton, point),
        np.where(polish, state.at.value + gain / 2, state.at.value).astype(np.float64),
        point,
        state.at,
        status,
        [run.history(row) for row in range(len(point))],
    )


def curvature(
    problem: Problem,
    objective: Objective,
    theta: Thetas,
    at: Any,
    latent: Any = None,
    size: float | None = None,
    **controls: Any,
) -> Float[np.ndarray, "rows p p"]:
    """Minus the Hessian, by forward differences of the gradient with common random numbers.

    `at` is the evaluation at `theta` with the same `latent` and key. The steps follow the principal
    axes of its information and are `size` standard errors long. Rows that fail are NaN.
    """
    rows, count = theta.shape
    information = np.asarray(at.information, dtype=np.float64)
    scale = np.sqrt(np.einsum("rii->ri", information))
    scale = 1 / np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(scale[:, :, None] * information * scale[:, None, :])
    axes = (
        vectors.swapaxes(1, 2) * scale[:, None, :] / np.sqrt(np.maximum(values, 1e-10))[..., None]
    )
    size = size or max(1e-3, 100 * epsilon() ** 0.5)
    excess = np.max(abs(axes) / problem.layout.reach(), axis=2, keepdims=True)
    steps = size * axes / np.maximum(1.0, excess)
    each = np.repeat(np.arange(rows), count)
    points = theta[each] + steps.reshape(-1, count)
    moved: Any = evaluate(problem.take(each), objective, points, take(latent, each), **controls)
    changes = at.gradient[each].astype(np.float64) - moved.gradient
    changes[~np.isfinite(moved.value)] = np.nan
    # Symmetric along the axes, where every entry has the same relative error.
    along = changes.reshape(rows, count, count) @ steps.swapaxes(1, 2)
    back = np.linalg.inv(steps / scale[:, None, :]) / scale[:, :, None]
    return back @ (along + along.swapaxes(1, 2)) / 2 @ back.swapaxes(1, 2)

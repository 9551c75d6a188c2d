"""The searches of all rows: the objective and the driver's step in turn, a block at a time."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fracjax._core.compile import MOMENTARY, program
from fracjax._data.observations import resized
from fracjax._fitting import driver
from fracjax._fitting.driver import Controls, Custom, State
from fracjax._fitting.objective import Draws, Evaluation, Objective, Point, Staged, Whole, evaluated
from fracjax._fitting.problem import Problem, mapped, take
from fracjax._fitting.scaling import SECANTS
from fracjax._model.equation import Params

Thetas = Float[np.ndarray, "rows p"]

FEWEST_SLOTS = 4
"""θ is padded to this length, so that small models share their programs whatever is fixed."""

CHUNK = 16
"""The most iterations before the unfinished rows are regrouped and progress is reported."""


class Record(NamedTuple):
    """The accepted iterations."""

    theta: Float[np.ndarray, "iterations p"]
    value: Float[np.ndarray, " iterations"]
    gradient: Float[np.ndarray, "iterations p"]
    health: Float[np.ndarray, " iterations"]


class Run:
    """`controls` override the defaults of `driver.Controls`, for all rows or row by row.

    With `custom` the problem's optimizer takes the steps.
    """

    def __init__(
        self,
        problem: Problem,
        objective: Objective,
        theta: Thetas,
        latent: Any,
        custom: bool = False,
        **controls: Any,
    ) -> None:
        self.problem, self.objective, (rows, self.size) = problem, objective, theta.shape
        self.custom = Custom(problem.optimizer, objective, problem.layout) if custom else None
        slots, real = self.size if custom else max(self.size, FEWEST_SLOTS), real_type()
        key = np.asarray(jax.random.key_data(controls.pop("key", problem.key)))
        box = np.broadcast_to(controls.pop("box", problem.box), (rows, 2, self.size))
        scalars = {
            "tolerance": 0.0,
            "gain": 1.0,
            "ridge": max(1e-11, 30 * epsilon()),
            "hold": np.inf,
        }
        scalars |= {"values": np.maximum(problem.observations.count, 1), "common": True, **controls}
        arrays: Any = {
            name: np.full(rows, value, bool if name == "common" else real)
            for name, value in scalars.items()
        }
        self.controls: Any = Controls(
            np.broadcast_to(key, (rows, key.shape[-1])),  # type: ignore[arg-type]
            resized(box, slots, 2, 0.0).astype(real),  # type: ignore[arg-type]
            np.broadcast_to(
                resized(problem.layout.reach(), slots, 0, 1.0).astype(real), (rows, slots)
            ),  # type: ignore[arg-type]
            **arrays,
        )

        def zeros(*shape: int, dtype: Any = real) -> Any:
            return np.zeros((rows, *shape), dtype)

        start: Any = resized(np.clip(theta, box[:, 0], box[:, 1]), slots, 1, 0.0).astype(real)
        inner = self.custom and self.custom.optimizer.init(jnp.zeros(slots))
        self._state: Any = State(
            theta=start,
            at=Evaluation(zeros() - np.inf, zeros(slots), zeros(slots, slots), None, zeros()),
            candidate=start.copy(),
            newton=zeros(slots),
            trust=zeros() + 1,
            secants=zeros(2, SECANTS, slots),
            optimizer=jax.tree.map(lambda leaf: np.repeat(np.asarray(leaf)[None], rows, 0), inner),
            position=zeros(slots),
            iteration=zeros(dtype=np.int32),
            status=zeros(dtype=np.int32) + driver.RUNNING,
        )
        self.latent = jax.tree.map(np.array, starting_latent(problem, objective, latent))
        self._records: list[tuple[np.ndarray, ...]] = [
            (np.zeros(0, int), *Record(start[:0], zeros()[:0], start[:0], zeros()[:0]))
        ]

    @property
    def state(self) -> Any:
        """The `State` of every row, as views without the padding and with the latent."""
        state, size = self._state, self.size
        at = cropped(state.at, size)._replace(latent=self.latent)
        vectors = {n: getattr(state, n)[:, :size] for n in ("theta", "candidate", "newton")}
        return state._replace(**vectors, at=at)

    @property
    def running(self) -> Bool[np.ndarray, " rows"]:
        """The rows that have neither converged nor failed."""
        return self._state.status == driver.RUNNING

    def advance(self, which: Bool[np.ndarray, " rows"], budget: Any, stage: str = "") -> None:
        """Run the chosen rows for `budget` iterations, `CHUNK` at most."""
        problem, before = self.problem, self._state.iteration.copy()
        left = np.minimum(np.broadcast_to(budget, which.shape), CHUNK)
        small = problem.width == 1 and self.size <= 16
        step = program(mapped, 0, 1, 4, brief=MOMENTARY if small else True, fused=True)
        every = problem.series, problem.fixed, self.controls, self._state, self.latent
        for rows, live in problem.blocks(np.flatnonzero(which)):
            series, fixed, controls, state, latent = take(every, rows)
            series = resident(problem, series)
            for turn in range(left[rows].max()):
                going = live & (turn < left[rows]) & (np.asarray(state.status) == driver.RUNNING)
                if not going.any() or (np.any(state.iteration) and problem.deadline.passed()):
                    break
                draws = Draws(controls.key, controls.common, state.iteration)
                point = Point(state.candidate, fixed, draws)
                new = evaluate_block(problem, self.objective, going, point, series, latent)
                data = (series, fixed, latent) if self.custom else None
                inputs = going, controls, state, new._replace(latent=None), data
                state, accepted = step(driver.step, self.custom, live, inputs, bool(self.custom))
                kept = np.asarray(accepted)
                if latent is not None and kept.any():
                    latent = (
                        new.latent if kept.all() else program(_either)(kept, new.latent, latent)
                    )
                fields = point.theta, new.value, new.gradient, new.health
                self._records.append((rows[kept], *(np.asarray(field)[kept] for field in fields)))
            for whole, part in zip(
                *map(jax.tree.leaves, (every[3:], (state, latent))), strict=True
            ):
                whole[rows[live]] = np.asarray(part)[live]
        if problem.deadline.interrupted:
            self._state.status[which & self.running] = driver.OUT_OF_TIME
        if stage:
            problem.report(stage, int((self._state.iteration - before).max()))

    def record(self, row: int) -> Record:
        """One row's accepted iterations."""
        rows, record = self._joined()
        return Record(*(field[rows == row] for field in record))

    def histories(self) -> np.ndarray:
        """For each row, θ at each accepted iteration, with the objective in the last column."""
        rows, record = self._joined()
        table = np.column_stack([record.theta, record.value]).astype(np.float64)
        table = table[np.argsort(rows, kind="stable")]
        ends = np.cumsum(np.bincount(rows, minlength=len(self.problem))).tolist()
        parts = map(table.__getitem__, map(slice, [0, *ends], ends))
        return np.fromiter(parts, dtype=object, count=len(ends))

    def _joined(self) -> tuple[np.ndarray, Record]:
        self._records = [tuple(map(np.concatenate, zip(*self._records, strict=True)))]
        rows, theta, value, gradient, health = self._records[0]
        return rows, Record(theta[:, : self.size], value, gradient[:, : self.size], health)


def real_type() -> Any:
    """The floating type of the precision in force."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def epsilon() -> float:
    """The rounding unit of the precision in force."""
    return float(np.finfo(real_type()).eps)


def starting_latent(problem: Problem, objective: Objective, latent: Any) -> Any:
    """`latent`, or else the objective's first one for each row."""
    if latent is not None:
        return latent
    if isinstance(objective, Staged):
        return objective.start(np.zeros(len(problem), real_type()))
    shapes = jax.eval_shape(objective.start, take(problem.series, 0))
    return problem.map(_start, objective) if jax.tree.leaves(shapes) else None


def evaluate_block(
    problem: Problem,
    objective: Objective,
    live: Bool[np.ndarray, " width"],
    point: Point,
    series: Any,
    latent: Any,
) -> Evaluation:
    """The objective for one block of rows, on the device."""
    return evaluated(partial(problem.call, live), objective, problem.layout, point, series, latent)


def resident(problem: Problem, series: Any) -> Any:
    """A block's data on the device, so that its programs do not each copy them there."""
    return series if problem.width == 1 or jax.device_count() > 1 else jax.device_put(series)


def cropped(at: Any, size: int) -> Any:
    """Evaluations without the padding of θ."""
    return at._replace(gradient=at.gradient[:, :size], information=at.information[:, :size, :size])


def _start(objective: Whole, series: Any, fixed: Params) -> Any:
    return objective.start(series)


def _either(accepted: Bool[Array, " width"], new: Any, old: Any) -> Any:
    def chosen(a: Array, b: Array) -> Array:
        return jnp.where(accepted.reshape(-1, *(1,) * (a.ndim - 1)), a, b).astype(b.dtype)

    return jax.tree.map(chosen, new, old)

"""Robbins-Monro with iterate averaging, and the test that stops it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from fracjax._fitting import driver
from fracjax._fitting.objective import Objective
from fracjax._fitting.problem import Problem
from fracjax._fitting.run import Run, Thetas


@dataclass(frozen=True)
class Average:
    """Where the approximations ended. Every field has rows first."""

    theta: Thetas
    noise: Float[np.ndarray, "rows p p"]
    """The covariance of the mean gradient. With J minus the Hessian, θ's is J⁻¹ noise J⁻¹."""
    error: Float[np.ndarray, " rows"]
    """The largest Monte Carlo error of a coordinate, in its statistical standard errors."""
    settled: Bool[np.ndarray, " rows"]
    """Whether the mean gradient over the averaged iterations is consistent with a maximum."""
    at: Any
    """The last `Evaluation`, with its `latent` and a running mean of the information."""
    status: np.ndarray
    """`CONVERGED`, `RUNNING` if the iterations ran out, or `STALLED` or `NOT_FINITE`."""
    window: list[Any]
    """The `Record` of the averaged iterations: θ, value, gradient and health."""
    history: list[Float[np.ndarray, "iterations p+1"]]


def approximate(
    problem: Problem,
    objective: Objective,
    theta: Thetas,
    latent: Any = None,
    *,
    burn: int = 4,
    least: int = 12,
    iterations: int = 400,
    target: float = 0.05,
    gain: float = 0.6,
    ridge: float = 1e-4,
    stage: str = "Robbins-Monro",
    **controls: Any,
) -> Average:
    """Climb on fresh random numbers until the average is known to `target` standard errors.

    The gain is constant for `burn` iterations and then decays like k^-0.6. At least `least`
    iterations are averaged: those after `burn`, or the last three quarters. The user's optimizer
    takes the steps and the user's `iterations` apply, if the problem has them.
    """
    custom = problem.optimizer is not None
    iterations = problem.options.iterations or iterations * (3 if custom else 1)
    controls |= {"common": False, "custom": custom, "ridge": ridge}
    # An optimizer brings its own step size, so its gain only starts to decay late.
    controls |= {"gain": 1.0, "hold": 50} if custom else {"gain": gain, "hold": max(burn, 1)}
    run = Run(problem, objective, theta, latent, **controls)
    rows, size = theta.shape
    means, noise = run.state.theta.astype(np.float64), np.zeros((rows, size, size))
    error, settled = np.full(rows, np.inf), np.zeros(rows, bool)
    window: list[Any] = [None] * rows
    while (which := run.running & (run.state.iteration < iterations)).any():
        done = run.state.iteration
        wanted = np.maximum(burn + least - done, np.maximum(4, done // 4))
        run.advance(which, np.minimum(wanted, iterations - done), stage)
        for row in np.flatnonzero(which).tolist():
            record = run.record(row)
            skip = max(min(burn, len(record.value) // 2), len(record.value) // 4)
            window[row] = kept = type(record)(*(field[skip:] for field in record))
            if len(kept.value) < 2:
                continue
            information, box = run.state.at.information[row], run.controls.box[row, :, :size]
            means[row], noise[row], error[row], drift = _average(kept, information, box, ridge)
            enough = len(kept.value) >= min(least, iterations // 2)
            settled[row] = enough and drift <= max(2 * target, 3 * error[row])
            if settled[row] and error[row] <= target and run.running[row]:
                run.state.status[row] = driver.CONVERGED
    history = list(run.histories())
    return Average(means, noise, error, settled, run.state.at, run.state.status, window, history)


def _average(
    window: Any, information: Float[np.ndarray, "p p"], box: Float[np.ndarray, "2 p"], ridge: float
) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, "p p"], float, float]:
    """The estimate, the covariance of the mean gradient, the Monte Carlo error and the drift."""
    theta, gradient = window.theta.astype(np.float64), window.gradient.astype(np.float64)
    centre, pull = theta.mean(axis=0), gradient.mean(axis=0)
    touched = (theta <= box[0]).any(axis=0) & (pull < 0) | (theta >= box[1]).any(axis=0) & (
        pull > 0
    )
    free = ~touched & (np.diag(information) > 0)
    scale = np.where(free, 1 / np.sqrt(np.where(free, np.diag(information), 1.0)), 0.0)
    values, vectors = np.linalg.eigh(scale[:, None] * information.astype(np.float64) * scale)
    inverse = scale[:, None] * (vectors / np.maximum(values, ridge)) @ vectors.T * scale
    # What is left of each gradient once its iterate's own position is accounted for.
    noise = np.atleast_2d(np.cov((gradient + (theta - centre) @ information).T)) / len(theta)
    spread = np.sqrt(np.where(free, np.diag(inverse), 1.0))
    error = np.sqrt(np.maximum(np.diag(inverse @ noise @ inverse), 0.0)) / spread
    drift = float(np.max(abs(inverse @ pull) / spread))
    estimate = centre + inverse @ pull if drift < 1 else centre
    estimate = np.where(touched, np.where(pull < 0, box[0], box[1]), np.clip(estimate, *box))
    return estimate, noise, float(error.max()), drift

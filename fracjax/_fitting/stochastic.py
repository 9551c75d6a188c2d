"""Robbins-Monro with the averaging of Polyak and Ruppert, and the test that stops it.

Over a window of n iterates θₖ with noisy gradients gₖ, the estimate is θ̄ + I⁻¹ ḡ. Near the maximum
gₖ + I (θₖ − θ̄) is the same for all k but for its noise, so its covariance over n is that of ḡ.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, PyTree

from fracjax._core.arrays import AnyArray, namespace
from fracjax._fitting.objective import Objective
from fracjax._fitting.problem import Problem
from fracjax._fitting.run import Record, Run, Thetas
from fracjax._fitting.status import CONVERGED

CUSTOM_HOLD = 50
"""An optimizer brings its own step size, so its gain only starts to decay at this iteration."""

CUSTOM_PATIENCE = 3
"""How many times more iterations a user's optimizer gets than scoring does."""


@dataclass(frozen=True)
class Average:
    """Where the approximations ended. Every field has the data sets first."""

    theta: Thetas
    noise: Float[np.ndarray, "sets p p"]
    """The covariance of the mean gradient. With J minus the Hessian, θ's is J⁻¹ noise J⁻¹."""
    error: Float[np.ndarray, " sets"]
    """The largest Monte Carlo error of a coordinate, in its statistical standard errors."""
    settled: Bool[np.ndarray, " sets"]
    """Whether the mean gradient over the averaged iterations is consistent with a maximum."""
    at: PyTree
    """The last `Evaluation`, with its `latent` and a running mean of the information."""
    status: Int[np.ndarray, " sets"]
    """`RUNNING` if the iterations ran out."""
    window: list[Record]
    """The averaged iterations."""
    history: list[Float[np.ndarray, "iterations p+1"]]


class Mean(NamedTuple):
    """The average over one window of iterates."""

    theta: Float[AnyArray, " p"]
    gradient: Float[AnyArray, " p"]
    noise: Float[AnyArray, "p p"]
    """The covariance of `gradient`."""
    error: Float[AnyArray, ""]
    """The largest Monte Carlo error of a coordinate, in its statistical standard errors."""
    drift: Float[AnyArray, ""]
    """The longest move that the mean gradient still asks for, likewise."""

    def is_settled(self, target: float) -> Bool[AnyArray, ""]:
        """Whether the drift is negligible beside `target`, or is what the noise would give."""
        return (self.drift <= 2 * target) | (self.drift <= 3 * self.error)


def gains(custom: bool, gain: float, burn: int) -> dict[str, float]:
    """The driver's controls for a gain that is constant for `burn` iterations."""
    return {"gain": 1.0, "hold": CUSTOM_HOLD} if custom else {"gain": gain, "hold": max(burn, 1)}


def approximate(
    problem: Problem,
    objective: Objective,
    theta: Thetas,
    latent: PyTree = None,
    *,
    burn: int = 4,
    least: int = 12,
    iterations: int = 400,
    target: float = 0.05,
    gain: float = 0.6,
    ridge: float = 1e-4,
    stage: str = "Robbins-Monro",
    **controls: PyTree,
) -> Average:
    """Climb on fresh random numbers until the average is known to `target` standard errors.

    The gain is constant for `burn` iterations and then decays like k^-0.6. At least `least`
    iterations are averaged: those after `burn`, or the last three quarters. The user's optimizer
    takes the steps and the user's `iterations` apply, if the problem has them.
    """
    custom = problem.optimizer is not None
    iterations = problem.options.iterations or iterations * (CUSTOM_PATIENCE if custom else 1)
    controls |= {"common": False, "ridge": ridge, **gains(custom, gain, burn)}
    run = Run(problem, objective, theta, latent, custom, **controls)
    sets, size = theta.shape
    means, noise = np.array(run.state.theta, np.float64), np.zeros((sets, size, size))
    error, settled = np.full(sets, np.inf), np.zeros(sets, bool)
    window = [run.record(number) for number in range(sets)]
    while (which := run.running & (np.asarray(run.state.iteration) < iterations)).any():
        done = run.state.iteration
        wanted = np.maximum(burn + least - done, np.maximum(4, done // 4))
        run.advance(which, np.minimum(wanted, iterations - done), stage)
        for number in np.flatnonzero(which).tolist():
            record = run.record(number)
            skip = max(min(burn, len(record.value) // 2), len(record.value) // 4)
            window[number] = kept = Record(*(field[skip:] for field in record))
            if len(kept.value) < 2:
                continue
            information, box = run.state.at.information[number], run.controls.box[number, :, :size]
            every = np.ones(len(kept.value), bool)
            mean = window_mean(kept.theta, kept.gradient, every, information, box, ridge)
            means[number], noise[number], error[number] = mean.theta, mean.noise, mean.error
            enough = len(kept.value) >= min(least, iterations // 2)
            settled[number] = enough and mean.is_settled(target)
            if settled[number] and error[number] <= target and run.running[number]:
                run.stop(number, CONVERGED)
    return Average(
        theta=means,
        noise=noise,
        error=error,
        settled=settled,
        at=run.state.at,
        status=np.asarray(run.state.status),
        window=window,
        history=run.histories().each(),
    )


def window_mean(
    theta: Float[AnyArray, "iterations p"],
    gradient: Float[AnyArray, "iterations p"],
    counted: Bool[AnyArray, " iterations"],
    information: Float[AnyArray, "p p"],
    box: Float[AnyArray, "2 p"],
    ridge: float,
) -> Mean:
    """The average of the `counted` iterates. A coordinate that presses on a wall stays there."""
    xp, count, counted = namespace(theta), counted.sum(), counted[:, None]
    theta, gradient, information = (each.astype(float) for each in (theta, gradient, information))
    centre, pull = (xp.where(counted, each, 0.0).sum(axis=0) / count for each in (theta, gradient))
    below, above = (counted & (theta <= box[:1])).any(0), (counted & (theta >= box[1:])).any(0)
    on_wall = (below & (pull < 0)) | (above & (pull > 0))
    free = ~on_wall & (xp.diag(information) > 0)
    scale = xp.where(free, 1 / xp.sqrt(xp.where(free, xp.diag(information), 1.0)), 0.0)
    values, vectors = xp.linalg.eigh(xp.outer(scale, scale) * information)
    inverse = xp.outer(scale, scale) * ((vectors / xp.maximum(values, ridge)[None]) @ vectors.T)
    left = xp.where(counted, gradient - pull[None] + (theta - centre[None]) @ information, 0.0)
    noise = left.T @ left / (count * (count - 1))
    stderr = xp.sqrt(xp.where(free, xp.diag(inverse), 1.0))
    error = xp.sqrt(xp.maximum(xp.diag(inverse @ noise @ inverse), 0.0)) / stderr
    drift = xp.max(abs(inverse @ pull) / stderr)
    estimate = xp.clip(xp.where(drift < 1, centre + inverse @ pull, centre), box[0], box[1])
    estimate = xp.where(on_wall, xp.where(pull < 0, box[0], box[1]), estimate)
    return Mean(estimate, pull, noise, error.max(), drift)

"""Lowering an estimate's Monte Carlo error with fresh draws, and judging what is left."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from fracjax._core.faults import Fault, Phrase
from fracjax._fitting import search
from fracjax._fitting.problem import Problem, take
from fracjax._fitting.solutions import Solution
from fracjax._likelihoods.hidden.nonlinear_state.weighted import SHORTEST, Weighted

MOST_TURNS = 32
"""Evaluations on fresh draws that may be averaged at the maximum."""

WANTED, TOLERATED = 0.04, 0.2
"""The errors, in standard errors, past which more paths are drawn and past which a fit fails."""


def average(problem: Problem, objective: Weighted, estimates: list[Solution]) -> None:
    """Take a Newton step on the mean gradient of fresh draws, and record its Monte Carlo error."""
    theta, cov = (
        np.array([getattr(each, name) for each in estimates]) for name in ("theta", "cov")
    )
    inverse = np.array([_held(problem, each) for each in estimates])
    at: Any = search.evaluate(problem, objective, theta)
    gradient, noise, health = at.gradient.astype(float), at.latent.noise.astype(float), at.health
    value = np.where(np.isfinite(at.value), at.value, [each.loglik or 0.0 for each in estimates])
    turns, sound = np.ones(len(theta)), np.array([not each.faults for each in estimates])

    def errors() -> tuple[np.ndarray, np.ndarray]:
        spread = inverse @ noise[:, :-1, :-1] @ inverse / turns[:, None, None] ** 2
        return spread, np.sqrt(np.max(np.einsum("rii->ri", spread) / np.einsum("rii->ri", cov), 1))

    for turn in range(1, MOST_TURNS):
        # Draws that miss a rare heavy weight seem steadier than they are, so few must do better.
        rows = np.flatnonzero(sound & (errors()[1] > WANTED * min(turn / 8, 1)))
        if not len(rows):
            break
        key, latent = jax.random.fold_in(problem.key, turn), take(at.latent, rows)
        fresh: Any = search.evaluate(problem.take(rows), objective, theta[rows], latent, key)
        value[rows] += np.where(np.isfinite(fresh.value), fresh.value, 0.0)
        gradient[rows] += fresh.gradient
        noise[rows] += fresh.latent.noise
        health[rows] += fresh.health
        turns[rows] += np.isfinite(fresh.value)
    for row, (estimate, spread, error) in enumerate(zip(estimates, *errors(), strict=True)):
        move = sound[row] * inverse[row] @ gradient[row] / turns[row]
        estimate.theta, estimate.mc_cov = np.clip(theta[row] + move, *problem.box), spread
        estimate.loglik = float((value[row] + gradient[row] @ move / 2) / turns[row])
        estimate.loglik_stderr = float(np.sqrt(noise[row, -1, -1]) / turns[row])
        why, serious = degeneracy(health[row] / turns[row], problem.observations.count[row])
        if why:
            (estimate.faults if serious else estimate.notes).append(why)
        if sound[row] and error > TOLERATED:
            template = "The Monte Carlo error is {error:.2g} standard errors. Raise {option}."
            option = Phrase("n_paths", "n_paths (in Python)")
            estimate.faults.append(Fault("monte_carlo_error", template, error=error, option=option))


def degeneracy(rows: float, count: int) -> tuple[str | None, bool]:
    """What to say of so many degenerate rows among `count` values, and if it is serious."""
    why = (
        f"The weights of the hidden paths are degenerate over about {rows:.0f} rows, where the "
        "state given the data is far from Gaussian. The noise may hide which way it went, or "
        "there may be outliers or long gaps."
    )
    # A few rows can each add about one observation's score, against a spread of √n.
    return (why, rows > min(2 * count**0.5, count / 2)) if rows >= SHORTEST else (None, False)


def _held(problem: Problem, estimate: Solution) -> Float[np.ndarray, "p p"]:
    """The covariance given the coordinates that lie on a bound, and 0 where nothing is known."""
    cov = np.where(np.isfinite(estimate.cov), estimate.cov, 0.0)
    bound = (estimate.theta <= problem.box[0]) | (estimate.theta >= problem.box[1])
    for index in np.flatnonzero(bound & (np.diag(cov) > 0)):
        cov = cov - np.outer(cov[index], cov[index]) / cov[index, index]
    return cov

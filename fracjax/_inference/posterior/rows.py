"""The posteriors of rows that share a likelihood and its resolution."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from fracjax._core.errors import InputError
from fracjax._core.faults import Fault, Option, has_code
from fracjax._fitting.diagnosis import Matrices, invert
from fracjax._fitting.problem import Problem
from fracjax._fitting.run import Thetas
from fracjax._fitting.solutions import Solution
from fracjax._inference.posterior import importance, mixture, regimes
from fracjax._inference.posterior.given import Given
from fracjax._inference.posterior.mixture import Mixture, Points, Weights
from fracjax._inference.posterior.prior import Prior
from fracjax._inference.posterior.scales import precision_of, scales
from fracjax._likelihoods.draws import DRAWS_AT_ONCE
from fracjax._likelihoods.estimator import Estimator
from fracjax._model.constraints import unconstrain
from fracjax._model.layout import Layout

CLOUD = 128
"""The points that carry a law's moments from one set of coordinates to another. They only
place the first proposal, so a rough answer will do."""

FEWEST = 100
"""Useful draws below which no posterior has converged."""

HARMLESS = ("boundary", "unidentified")
"""Faults of a maximum that cast no doubt on a likelihood whose accuracy was checked there."""


class Found(NamedTuple):
    """Of each row."""

    draws: Float[np.ndarray, "rows draws p"]
    """On the parameters' own scale."""
    ess: Float[np.ndarray, " rows"]
    log_evidence: Float[np.ndarray, " rows"]
    stderr: Float[np.ndarray, " rows"]
    faults: list[list[str]]
    notes: list[list[str]]

    def put(self, rows: np.ndarray, part: "Found") -> None:
        """Take over what was found for these rows."""
        for name in self._fields:
            for row, value in zip(rows, getattr(part, name), strict=True):
                getattr(self, name)[row] = value


def posteriors(
    estimator: Estimator,
    problem: Problem,
    estimates: list[Solution],
    given: list[Given],
    draws: int,
) -> tuple[Found, Prior]:
    """For rows that are packed, and whose estimates have the same numerical resolution."""
    layout, settings = problem.layout, estimates[0].settings
    # A posterior takes the model to be right, so robust errors say nothing about its width.
    estimates = [e if e.model_cov is None else replace(e, cov=e.model_cov) for e in estimates]
    theta, cov, top, noise = (
        np.array([getattr(estimate, name) for estimate in estimates], np.float64)
        for name in ("theta", "cov", "loglik", "loglik_stderr")
    )
    simulated = any(map(_is_simulated, estimates))

    def log_density(rows: np.ndarray, z: Points) -> Weights:
        values, logs = prior.take(rows).at(z)
        possible = np.isfinite(logs) & regimes.admitted(problem.take(rows), theta[rows], values)
        points = np.where(possible[..., None], _theta(layout, values), theta[rows, None])
        logliks = partial(estimator.logliks, problem.take(rows), settings)
        found = _anchored(logliks, points, theta[rows], top[rows]) if simulated else logliks(points)
        return np.where(possible, logs + found, -np.inf)

    # Further draws are nearly free for one short series, and dear in a batch or by simulation.
    cheap = problem.batch == 1 and problem.observations.count[0] <= 2000 and _is_exact(estimates[0])
    wanted = max(draws / (10 if simulated else 1 if cheap else 6), 2 * FEWEST)
    seed = tuple(np.asarray(jax.random.key_data(problem.key)).tolist())
    with np.errstate(all="ignore"):
        own = scales(problem, estimator.objective(settings), theta, cov)
        prior = Prior.of(problem, given, own, theta)
        if not (prior.ends[0] < prior.ends[1]).all():
            raise InputError(
                f"The prior of 'hurst' lies below {prior.ends[0, layout.hurst]:g}, outside the "
                "range in which this model's likelihood holds."
            )
        sample = importance.sample(
            log_density, *_first_proposal(problem, prior, estimates), wanted, draws, seed
        )
        values = replace(prior, given=[]).at(sample.points)[0].swapaxes(1, 2)
        log_evidence = sample.log_evidence - regimes.log_mass(problem, theta, prior)
    ess = np.nan_to_num(np.minimum(sample.ess, draws))
    adrift = ~own.settled & [bool(estimate.faults) for estimate in estimates]
    unscaled = (~np.isfinite(prior.spread) | adrift[:, None]) & prior.default & (prior.bounds < 2)
    labels = np.array(layout.labels)
    faults = [
        _faults(estimate, labels[unscaled[row]], ess[row], sample.failed[row], draws)
        for row, estimate in enumerate(estimates)
    ]
    notes = [_notes(problem, prior, estimate) for estimate in estimates]
    stderr = np.hypot(sample.stderr, noise)
    return Found(values, ess, log_evidence, stderr, faults, notes), prior


def _is_exact(estimate: Solution) -> bool:
    return estimate.settings["likelihood"] == "exact"


def _is_simulated(estimate: Solution) -> bool:
    return estimate.mc_cov is not None or estimate.loglik_stderr > 0


def _theta(layout: Layout, values: Points) -> Float[np.ndarray, "rows n p"]:
    entries = [entry for entry in layout.entries for _ in entry.free]
    columns = zip(entries, values.swapaxes(0, 1), strict=True)
    return np.stack([v**2 if e.squared else unconstrain(v, *e.mapped) for e, v in columns], axis=2)


def _anchored(
    logliks: Callable[[np.ndarray], Weights],
    points: Float[np.ndarray, "rows n p"],
    theta: Thetas,
    top: Float[np.ndarray, " rows"],
) -> Weights:
    """A simulated likelihood, as differences from its maximum on the same random numbers.

    They are far less noisy than its values, and what tilt one key gives them averages out.
    """
    (rows, count, size), each = points.shape, DRAWS_AT_ONCE - 1
    blocks = np.pad(points, [(0, 0), (0, -count % each), (0, 0)], mode="edge")
    blocks = np.insert(blocks.reshape(rows, -1, each, size), 0, theta[:, None], axis=2)
    found = logliks(blocks.reshape(rows, -1, size)).reshape(rows, -1, DRAWS_AT_ONCE)
    return (found[..., 1:] - found[..., :1]).reshape(rows, -1)[:, :count] + top[:, None]


def _first_proposal(
    problem: Problem, prior: Prior, estimates: list[Solution]
) -> tuple[Mixture, Mixture]:
    """Components wherever there may be mass, and those of them that stand on the maxima."""
    layout, own, ends = problem.layout, prior.scales, prior.ends[:, :, None]
    count, identity = max(CLOUD, 16 * layout.size), np.eye(layout.size)
    drawn = prior.draw(problem.key, count)
    # A prior's draw can round to its end, or lie where the likelihood does not hold.
    middle = np.nanmedian(np.where(prior.inside(drawn), drawn, np.nan), axis=2, keepdims=True)
    drawn = np.where(prior.inside(drawn), drawn, np.where(np.isnan(middle), ends.mean(0), middle))
    normals = np.random.default_rng(0).standard_normal((layout.size, count))
    # Where the data say little, the spread is kept to what each kind of coordinate can use.
    widest = np.where(layout.logarithmic, 1.2, np.where(layout.squared, own.unit, prior.width))
    widest[:, layout.hursts] = 0.25
    restraint = (identity + own.shift @ identity[layout.hursts]) / widest[..., None]

    def near(theta: Thetas, precision: Matrices) -> Mixture:
        precision = precision + restraint.swapaxes(1, 2) @ restraint
        cov = np.nan_to_num(invert(precision, np.ones(theta.shape, bool), 0.0)[0], posinf=1.0)
        cloud = theta[:, None] + (mixture.root(cov) @ normals).swapaxes(1, 2)
        values = layout.natural(np.where(layout.squared, abs(cloud), cloud)).swapaxes(1, 2)
        values = np.where(values < ends[0], 2 * ends[0] - values, values)
        values = np.where(values > ends[1], 2 * ends[1] - values, values)
        return mixture.moments(prior.coordinates(np.where(prior.inside(values), values, drawn)))

    def at(maxima: list) -> Mixture:
        theta, cov = (np.array([getattr(m, name) for m in maxima]) for name in ("theta", "cov"))
        return near(theta, precision_of(cov))

    best, vague = at(estimates), mixture.moments(prior.coordinates(drawn))
    rival = at([[*estimate.contenders(np.inf), estimate][0] for estimate in estimates])
    alone = np.array([not estimate.rivals for estimate in estimates])
    rival = rival._replace(scale=rival.scale * np.where(alone, 4, 1)[:, None, None, None])
    parts = best, rival, near(own.centre, own.information / 2), mixture.product(best, vague), vague
    start = mixture.joined(*zip((0.3, 0.25, 0.25, 0.12, 0.08), parts, strict=True))
    return start, mixture.joined((1, best), (1, rival))


def _faults(
    estimate: Solution, unscaled: np.ndarray, ess: float, failed: float, draws: int
) -> list[str]:
    """Why a posterior cannot be trusted. One by an exact formula needs no sound maximum."""
    faults, needed = [], np.clip(draws / 10, FEWEST, 4 * FEWEST)
    doubts = [
        fault
        for fault in estimate.faults
        if not (estimate.exact and any(has_code([fault], code) for code in HARMLESS))
    ]
    if doubts and (not _is_exact(estimate) or estimate.settings.get("scheme")):
        faults += ["The likelihood is that of a fit that did not converge.", *doubts]
    if len(unscaled):
        template = (
            "No scale was found for the default prior of {names}. Give a prior, or start the fit "
            "nearer to the truth with {init}."
        )
        names = ", ".join(unscaled)
        return [*faults, Fault("unscaled", template, names=names, init=Option("init"))]
    if ess < needed:
        remedy = (
            "Raise draws."
            if ess == draws
            else "The prior may contradict the data, or the data leave too much open. Change the "
            "prior, fix a parameter or raise draws."
        )
        faults.append(f"Only {ess:.0f} draws are useful, and {needed:.0f} are needed. {remedy}")
    if failed > 0.05:
        faults.append(
            f"The likelihood could not be computed at {failed:.0%} of the points tried, which "
            "were left out. Give a prior that keeps to where the model is defined."
        )
    return faults


def _notes(problem: Problem, prior: Prior, estimate: Solution) -> list[str]:
    notes, layout = [], problem.layout
    if not _is_exact(estimate):
        kind = "simulated" if _is_simulated(estimate) else "approximate"
        notes.append(f"The likelihood is {kind} ({estimate.settings['likelihood']}).")
    if layout.hurst is not None and not problem.equation.additive:
        lowest = prior.ends[0, layout.hurst]
        notes += [f"H is kept above {lowest:g}, where the likelihood holds."] * bool(lowest > 0)
    if np.isfinite(estimate.freedom):
        notes.append("Unlike the fit's robust errors, it assumes that the model is right.")
    return notes

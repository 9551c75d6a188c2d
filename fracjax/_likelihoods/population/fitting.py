"""The fit of one population: starts from the paths' own estimates, searches, and enough nodes."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from fracjax._core.arrays import AnyArray, as_real
from fracjax._core.faults import Fault
from fracjax._data.observations import resized
from fracjax._fitting.objective import Evaluation
from fracjax._fitting.problem import Problem, take
from fracjax._fitting.run import FEWEST_SLOTS
from fracjax._fitting.solutions import Solution
from fracjax._likelihoods.population.effects import Effects
from fracjax._likelihoods.population.integral import Integral
from fracjax._likelihoods.population.objective import ByPath, PopulationObjective
from fracjax._likelihoods.population.paths import Blocks, Grouping
from fracjax._likelihoods.population.posterior import Posterior
from fracjax._likelihoods.population.resolution import Resolution, refined
from fracjax._likelihoods.regimes.degeneracy import report_degeneracy, spread_coordinates
from fracjax._likelihoods.regimes.search import climb_all, finish
from fracjax._likelihoods.regimes.starts import common_start, partitions, starting_theta
from fracjax._likelihoods.stacks import extents
from fracjax._model.equation import NumpyParams
from fracjax._model.guesses import Moves

Theta = Float[np.ndarray, " p"]

SAMPLE = 4000
"""Of more than twice as many paths, only so many are used to choose among the starts."""

GUESSED_PATHS, GUESSED_STEPS = 200, 256
"""How many paths, and how many steps of each, give the moments for a start."""

DOUBTFUL, UNTRUSTED = 0.05, 1.0
"""Errors of the quadrature, in the log-likelihood, that get a warning and that fail the fit."""


class Details(NamedTuple):
    """All that one evaluation of one data set finds, as NumPy."""

    at: Evaluation
    by_path: ByPath
    integrals: list[Integral]
    positions: Int[np.ndarray, " padded"]

    def in_order(self, array: Float[AnyArray, "*lead padded"]) -> Float[np.ndarray, "paths *lead"]:
        """An array of `by_path` without padding, with the paths first and in the data's order."""
        real = np.flatnonzero(self.positions >= 0)
        return np.moveaxis(np.asarray(array, float), -1, 0)[real[np.argsort(self.positions[real])]]


def details(problem: Problem, objective: PopulationObjective, theta: Theta) -> Details:
    """The objective of one packed data set, with all its parts."""
    padded = resized(theta, max(len(theta), FEWEST_SLOTS), 0, 0.0)
    call = partial(problem.call, np.ones(1, bool))
    found = objective.in_detail(
        call, problem.layout, as_real(padded[None]), as_real(problem.fixed), problem.series
    )
    index = np.concatenate([group.positions[0] for group in problem.series])
    at, by_path, integrals = jax.tree.map(lambda leaf: np.asarray(leaf)[0], found)
    return Details(at, by_path, integrals, index)


def posterior_at(problem: Problem, objective: PopulationObjective, theta: Theta) -> Posterior:
    """The posterior of each path of one packed data set, from the programs of its fit."""
    log_fractions = objective.effects.log_fractions(as_real(problem.params(0, theta)))
    integrals = details(problem, objective, theta).integrals
    return Posterior.of(take(problem.series, 0), integrals, np.asarray(log_fractions))


def with_enough_nodes(
    problem: Problem, objective: PopulationObjective, theta: Theta, grid_only: bool = False
) -> tuple[PopulationObjective, float]:
    """The objective with as many nodes as it needs at `theta`, and the error that may remain."""

    def loglik(resolution: Resolution) -> float:
        return float(details(problem, replace(objective, resolution=resolution), theta).at.value)

    groups = [group for group in problem.series if isinstance(group, Blocks) or not grid_only]
    found, error = refined(objective.resolution, groups, loglik, problem.deadline.passed)
    return replace(objective, resolution=found), error


def fit_population(effects: Effects, problem: Problem) -> Solution:
    """The highest maximum that is found for one packed data set."""
    objective = PopulationObjective(effects, Resolution.coarsest(len(effects.nonlinear)))
    sample = _sample(effects, problem)
    starts = _starts(sample, objective)
    # A few adaptive nodes are enough to find the way, but too coarse a grid has false maxima.
    objective = with_enough_nodes(sample, objective, starts[0], grid_only=True)[0]
    peaks = climb_all(sample, objective, starts)
    if sample is not problem:
        # One that the sample cannot reject may still win on all paths.
        close = [peak for peak in peaks[1:] if 0.1 < peaks[0].value - peak.value < 5]
        peaks = climb_all(problem, objective, [peak.theta for peak in [peaks[0], *close[:1]]])
    objective, error = with_enough_nodes(problem, objective, peaks[0].theta)
    solution = finish(problem, objective, peaks, settings_of(objective))
    if solution.loglik is None:
        return solution
    if (abs(solution.theta - peaks[0].theta) > np.sqrt(np.diag(solution.cov))).any():
        finer, error = with_enough_nodes(problem, objective, solution.theta)
        if finer != objective:
            objective, peaks[0] = finer, peaks[0]._replace(theta=solution.theta)
            solution = finish(problem, objective, peaks, settings_of(objective))
    paths = details(problem, objective, solution.theta).by_path.probabilities.sum(axis=1)
    report_degeneracy(problem, objective, solution, np.asarray(paths))
    if error > DOUBTFUL and not problem.deadline.passed():
        template = (
            "The integral over the paths' parameters needs more nodes than it can have, so the "
            "log-likelihood may be off by {error:.2g}. Let fewer parameters vary by path."
        )
        listed = solution.faults if error > UNTRUSTED else solution.cautions
        listed.append(Fault("quadrature", template, error=error))
    return solution


def settings_of(objective: PopulationObjective) -> dict[str, object]:
    """What a fit records of its objective."""
    nodes = {kind: list(points) for kind, points in objective.resolution._asdict().items()}
    exact = objective.effects.variation.base.linear
    return {"likelihood": "exact" if exact else "one-step", "nodes": nodes}


def _sample(effects: Effects, problem: Problem) -> Problem:
    data = problem.observations[0]
    if data.path_count <= 2 * SAMPLE:
        return problem
    chosen = np.zeros(data.path_count, bool)
    chosen[np.random.default_rng(0).choice(data.path_count, SAMPLE, replace=False)] = True
    rows = data.rows(chosen[np.cumsum(data.first) - 1]).stacked()
    [(_, sample)] = Grouping(effects=effects).groups(replace(problem, observations=rows))
    return sample


def _starts(problem: Problem, objective: PopulationObjective) -> list[Theta]:
    """Starts for each partition of the paths, and one from the other end of H's range.

    Rough noise under a weak drift can resemble smooth noise under a strong one.
    """
    starts = _starts_about(problem, objective, params := _typical_path(problem))
    base = objective.effects.variation.base
    if problem.layout.hurst is not None and not base.free and "hurst" not in problem.init:
        other = np.where(params["hurst"] < 0.6, 0.85, 0.3)[None]
        moved = replace(problem, init=problem.init | {"hurst": other})
        starts += _starts_about(moved, objective, _typical_path(moved))[:1]
    return starts


def _typical_path(problem: Problem) -> NumpyParams:
    """The base model's start, with the median over paths of what it guesses from each alone.

    Guesses from all paths together would take the differences between them for motion.
    """
    params, variation = common_start(problem), problem.equation.variation
    moves, base = _moves_by_path(problem), variation.base
    if base.guess is not None and len(moves.real):
        hurst = np.full((len(moves.real), 1, 1), params["hurst"].flat[0])
        with np.errstate(all="ignore"):
            guesses = base.guess(moves, hurst)
        for name, guess in guesses.items():
            median = np.median(guess.reshape(-1, *base.constraints[name].start.shape), axis=0)
            if base.constraints[name].admits(median):
                params[name] = np.broadcast_to(median, params[name].shape)
    if "noise" in params and "noise" not in base.constraints and len(moves.real):
        # The slowest paths bound the noise from above.
        sizes = np.sqrt(moves.mean((moves.after - moves.before) ** 2).mean(axis=2))
        params["noise"] = np.minimum(params["noise"], 0.5 * np.quantile(sizes, 0.1))
    return params


def _moves_by_path(problem: Problem) -> Moves:
    """The first steps of some paths that have at least three, with a path for each data set."""
    before, after, steps, real = (array[0] for array in problem.observations.moves)
    starts, lengths = extents(~real[:, 0] | (np.arange(len(real)) == 0))
    chosen = np.flatnonzero(lengths > 3)
    chosen = chosen[:: -(-len(chosen) // GUESSED_PATHS) or 1]
    offsets = np.arange(1, min(lengths.max(), GUESSED_STEPS))
    inside = offsets < lengths[chosen, None]
    rows = starts[chosen, None] + np.where(inside, offsets, 1)
    return Moves(before[rows], after[rows], steps[rows], inside[..., None])


def _starts_about(
    problem: Problem, objective: PopulationObjective, params: NumpyParams
) -> list[Theta]:
    """Starts from each path's score and information at parameters that all of them share."""
    effects, layout = objective.effects, problem.layout
    variation, spreads = effects.variation, spread_coordinates(problem)
    theta = starting_theta(problem, params)
    found = details(problem, objective, np.where(spreads, -80.0, theta))
    scores = found.in_order(np.concatenate([each.score for each in found.integrals], axis=-1))
    informations = found.in_order(np.concatenate([e.information for e in found.integrals], axis=-1))
    if not np.isfinite(scores).all():
        return [theta]
    params = problem.params(0, theta) | _starting_spreads(
        effects, scores[:, -1], informations[:, -1]
    )
    theta = starting_theta(problem, params)
    if variation.regimes == 1:
        return [theta]

    names = layout.names
    jacobians = (
        found.by_path.jacobians[:, : layout.size] * np.isin(names, variation.by_regime)[:, None]
    )
    freest = max(range(variation.regimes), key=lambda regime: np.count_nonzero(jacobians[regime]))
    directions = effects.directions(layout)
    columns = [
        place
        for name in variation.by_regime
        for place, entry in enumerate(directions)
        if entry[0] == name and jacobians[freest, :, place].any()
    ]
    if not columns:
        return [theta]
    # One step of Fisher scoring, over its typical error, is each path's own estimate.
    own = np.maximum(np.einsum("pii->pi", informations[:, freest])[:, columns], 1e-300)
    estimates = scores[:, freest, columns] / own * np.sqrt(np.median(own, axis=0))
    starts = []
    for labels in partitions(estimates, variation.regimes):
        step = np.zeros(layout.size)
        for regime, jacobian in enumerate(jacobians):
            members = labels == regime
            information = jacobian @ informations[members, regime].sum(axis=0) @ jacobian.T
            step += _solved(information, jacobian @ scores[members, regime].sum(axis=0))
        moved = np.clip(theta + np.clip(step, -layout.reach(), layout.reach()), *problem.box)
        counts = np.bincount(labels, minlength=variation.regimes) + 0.5
        values = problem.params(0, moved) | {"fraction": counts / counts.sum()}
        starts.append(starting_theta(problem, values))
    return starts


def _solved(information: Float[np.ndarray, "p p"], score: Theta) -> Theta:
    """Newton's step, slightly damped, and 0 in the coordinates of which nothing is known."""
    scale = np.sqrt(np.diag(information))
    scale = np.where(scale > 0, scale, np.inf)
    unit = information / np.outer(scale, scale) + 1e-3 * np.eye(len(scale))
    return np.linalg.solve(unit, score / scale) / scale


def _starting_spreads(
    effects: Effects,
    scores: Float[np.ndarray, "paths psi"],
    informations: Float[np.ndarray, "paths psi psi"],
) -> NumpyParams:
    """Spreads by the method of moments: the paths' scatter beyond what their errors explain."""
    variation = effects.variation
    spreads: NumpyParams = {}
    for number, (name, place) in enumerate(effects.random):
        constraint = variation.base.constraints[name]
        own = spreads.setdefault(variation.spread_of(name), np.ones(constraint.start.shape))
        known = informations[:, number, number] > 0
        score, information = scores[known, number], informations[known, number, number]
        if known.any():
            scatter = np.sum(score**2 / information) - score.sum() ** 2 / information.sum()
            excess = max(scatter - len(score), len(score) / 4)
            own.flat[place] = np.sqrt(excess / information.sum())
        if np.isfinite([constraint.low, constraint.high]).any():
            own.flat[place] = min(own.flat[place], 1.0)
    for name in set(variation.random) & set(variation.by_regime):
        share = spreads[variation.spread_of(name)] / variation.regimes
        spreads[variation.spread_of(name)] = np.stack([share] * variation.regimes)
    return spreads

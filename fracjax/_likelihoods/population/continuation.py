"""Forecasts and smoothed states of a population's paths: the base model's, mixed by the posterior.

Within a component the mean is affine in the linear effects, so one more forecast for each of them
gives its response, and their normal posterior passes through exactly.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from fracjax._data.observations import Observations
from fracjax._likelihoods.estimator import Law
from fracjax._likelihoods.population.effects import Effects
from fracjax._likelihoods.population.posterior import Components, Posterior
from fracjax._likelihoods.predictive import Mixture, Normal
from fracjax._model.equation import NumpyParams

IMPOSSIBLE = 1e-7
"""The posterior probability below which a component is left out."""


class Component(NamedTuple):
    """One regime and node, at some rows."""

    weight: Float[np.ndarray, "#rows 1"]
    law: Law
    """With the linear effects at their posterior mean."""
    responses: Float[np.ndarray, "linear rows k"]
    """The change of the mean under each of the independent normal errors of those effects."""

    @property
    def std(self) -> Float[np.ndarray, "rows k"]:
        """The standard deviation, with the doubt about the linear effects."""
        assert self.law.std is not None
        return np.sqrt(self.law.std**2 + np.sum(self.responses**2, axis=0))


def forecast(
    effects: Effects,
    params: NumpyParams,
    posterior: Posterior,
    law_at: Callable[[NumpyParams], Law],
    random: np.random.Generator,
) -> Law:
    """The forecast of the one path of a posterior. `law_at` is the base model's."""
    each = list(_components(effects, params, posterior.parts[0], np.zeros(1, int), law_at))
    weights = np.stack([component.weight for component in each])
    weights /= weights.sum(axis=0)
    means = np.stack([component.law.mean for component in each])
    assert each[0].law.paths is not None
    paths = np.array(each[0].law.paths)
    chosen = random.choice(len(each), len(paths), p=weights.ravel())
    for number, (_, law, responses) in enumerate(each):
        assert law.paths is not None
        normals = random.standard_normal((np.sum(chosen == number), len(responses)))
        paths[chosen == number] = law.paths[chosen == number] + np.tensordot(normals, responses, 1)
    if each[0].law.std is None:
        return Law(np.sum(weights * means, axis=0), None, paths)
    stds = np.stack([component.std for component in each])
    if len(each) == 1:
        return Law(means[0], stds[0], paths)
    mixture = Mixture(weights, Normal(means, stds))  # type: ignore[arg-type]
    return Law(np.sum(weights * means, axis=0), None, paths, mixture)


def smooth(
    effects: Effects,
    params: NumpyParams,
    posterior: Posterior,
    data: Observations,
    law_at: Callable[[NumpyParams, Observations], Law],
) -> Law:
    """The exact mean and standard deviation of the state at every row."""
    path = np.cumsum(data.first) - 1
    mean, variance = np.zeros((2, len(path), effects.variation.base.dim))
    for part in posterior.sharing_nodes():
        rows = np.flatnonzero(np.isin(path, part.positions))
        own, places = data.rows(rows), np.searchsorted(part.positions, path[rows])
        each = list(_components(effects, params, part, places, lambda at: law_at(at, own)))  # noqa: B023
        total = sum(component.weight for component in each)
        mean[rows] = sum(component.weight * component.law.mean for component in each) / total
        for component in each:
            square = component.std**2 + (component.law.mean - mean[rows]) ** 2
            variance[rows] += component.weight / total * square
    return Law(mean, np.sqrt(variance))


def _components(
    effects: Effects,
    params: NumpyParams,
    part: Components,
    places: Int[np.ndarray, " #rows"],
    law_at: Callable[[NumpyParams], Law],
) -> Iterator[Component]:
    """The components of paths that share their nodes. `places` has each row's path in `part`."""

    def law_of(regime: int, standardised: Float[np.ndarray, " q"]) -> Law:
        unit = effects.unit(params, regime, jnp.asarray(standardised))
        return law_at(jax.tree.map(lambda leaf: np.asarray(leaf, dtype=np.float64), unit))

    for regime, node in np.argwhere(part.weights.max(axis=0) > IMPOSSIBLE).tolist():
        origin = np.append(part.nodes[0, regime, node], np.zeros(len(effects.linear)))
        law = law_of(regime, origin)
        slopes = np.zeros((len(effects.linear), *law.mean.shape))
        for number, step in enumerate(np.eye(len(origin))[len(effects.nonlinear) :]):
            slopes[number] = law_of(regime, origin + step).mean - law.mean
        mean, cov = part.mean[places, regime, node], part.cov[places, regime, node]
        shift = np.sum(slopes * mean.T[..., None], axis=0)
        roots = np.linalg.cholesky(cov).transpose(2, 1, 0)[..., None]
        yield Component(
            part.weights[places, regime, node][:, None],
            Law(law.mean + shift, law.std, None if law.paths is None else law.paths + shift),
            np.sum(roots * slopes[None], axis=1),
        )

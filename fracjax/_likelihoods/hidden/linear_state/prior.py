"""The Gaussian law of a linear state before anything is seen, as a chain of transitions.

A stationary path starts from the state's stationary law. Any other starts from a diffuse prior,
for which a very wide Gaussian stands in.
"""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from fracjax._core.matrices import diagonal
from fracjax._core.scans import get
from fracjax._data.series import Series
from fracjax._likelihoods.hidden import smoother
from fracjax._likelihoods.hidden.laws import openings
from fracjax._likelihoods.hidden.smoother import Chain, Predicted, Sites, Transition
from fracjax._likelihoods.linear.system import System, system_of
from fracjax._likelihoods.linear.transitions import Transitions, entries, transitions
from fracjax._model.equation import Equation, Params

DIFFUSE_POWER = -0.45
"""The diffuse prior's variance is this power of the machine's precision, times that of a step.
A wider one would bias less, and lose more digits when the first observation narrows it."""

STILL_DIFFUSE = 0.1
"""The share of the diffuse prior's variance above which the data have not fixed a coordinate."""


@dataclass(frozen=True)
class Prior:
    """The law of the state at the rows of a series."""

    system: System
    series: Series
    tables: Transitions

    @classmethod
    def of(
        cls,
        equation: Equation,
        substeps: int,
        params: Params,
        series: Series,
        reversible: bool = False,
    ) -> "Prior":
        """The prior of a model. Only a `reversible` one has derivatives in reverse mode."""
        rows, system = len(series.times), state_system(equation, params, series)
        if series.grid.even:  # The length decides the program anyway, so the memory may fit it.
            series = replace(series, grid=replace(series.grid, octaves=(rows - 1).bit_length()))
        tables = transitions(system, series, substeps, None if reversible else jnp.asarray(rows))
        steps, past = tables.steps, tables.past
        steps = steps._replace(
            early=smoother.aligned(steps.early),
            late=smoother.aligned(steps.late),
            decay=smoother.aligned(steps.decay),
        )
        past = past and past._replace(cross=smoother.aligned(past.cross))
        return cls(system, series, tables._replace(steps=steps, past=past))

    @property
    def diffuse_variance(self) -> Float[Array, " m"]:
        """The variances of the Gaussian that stands in for a diffuse prior."""
        scale = diagonal(self.tables.steps.variance).max(axis=0)
        return jnp.where(scale > 0, scale, 1.0) * float(jnp.finfo(scale.dtype).eps) ** DIFFUSE_POWER

    def is_diffuse(self, variance: Float[Array, "rows m m"]) -> Bool[Array, " rows"]:
        """In which rows a state with these variances is still unknown."""
        wide = diagonal(variance) > STILL_DIFFUSE * self.diffuse_variance[None]
        return wide.any(axis=1) & (not self.series.stationary)

    def chain(self, centre: Float[Array, "#rows m"]) -> Chain:
        """The state's transitions. A diffuse prior has its mean at `centre`, to cause no bias."""
        past, wide = self.tables.past, self.diffuse_variance

        def transition(row: Int[Array, ""]) -> Transition:
            own = entries(self.tables, self.system, self.series, row)[:2]
            first = get(self.series.grid.first, row)
            if past is None:
                variance = wide * jnp.eye(len(wide))
                return smoother.restarted(first, own, get(centre, row), variance, 0.0)
            return smoother.restarted(first, own, get(past.mean, row), past.variance, past.cross)

        return transition

    def predicted(self, sites: Sites, reversible: bool = False) -> Predicted:
        """The Kalman filter under these sites."""
        return smoother.forward(self.chain(sites.centre), sites, reversible)

    def log_normalisers(self, sites: Sites, reversible: bool = False) -> Float[Array, " rows"]:
        """Each row's term of log ∫ prior(x) Πᵢ sᵢ(xᵢ) dx. A diffuse prior has the density 1."""
        terms = self.predicted(sites, reversible).update.log_normaliser
        if self.series.stationary:
            return terms
        log_height = -jnp.sum(jnp.log(2 * jnp.pi * self.diffuse_variance)) / 2
        return terms - jnp.where(openings(self.series), log_height, 0.0)


def state_system(equation: Equation, params: Params, series: Series) -> System:
    """The state's linear system, measured from the origin."""
    own = {name: params[name] for name in equation.constraints}
    return system_of(equation.unobserved, own, replace(series, values=jnp.zeros((1, equation.dim))))

"""The linear model that serves as the proposal, and the reference path about which it is taken.

All steps of a data set are laid end to end. Each is linearised over a Gaussian law of the state
before it and of its noise, and these laws together are the reference. The best reference is the
smoothed law itself. It is found by iterating: linearise, smooth the linear model, and linearise
over the result (the iterated posterior linearisation smoother).

Any reference gives the same likelihood, with a larger or smaller Monte Carlo error.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from fracjax._core.arrays import choose
from fracjax._core.matrices import diagonal
from fracjax._data.series import Grid, Series
from fracjax._likelihoods.hidden.laws import openings, rows_of
from fracjax._likelihoods.hidden.nonlinear_state.control import (
    LinearModel,
    NoiseModel,
    smoothed_moments,
    solve_control,
)
from fracjax._likelihoods.hidden.nonlinear_state.first_state import FirstStates, first_states
from fracjax._likelihoods.hidden.nonlinear_state.gaussian_filter import filter_rows
from fracjax._likelihoods.hidden.nonlinear_state.linearisation import (
    Gaussian,
    linearised_step,
    site_of,
)
from fracjax._likelihoods.hidden.nonlinear_state.splitting import SplitStep, substeps_by_row
from fracjax._likelihoods.hidden.smoother import Sites
from fracjax._likelihoods.lookahead import octaves_of
from fracjax._model.equation import Equation, Params
from fracjax._noise.factor import noise_factor

MOST_SWEEPS = 12
"""Each costs about as much as one set of draws."""

SETTLED = 0.03
"""The typical move of the reference, in its standard deviations, at which the sweeps end."""

DAMPING = 0.6
"""The part of its move that the reference makes from the third sweep on, lest it cycle."""


class Reference(NamedTuple):
    """Where the model is linearised."""

    laws: Gaussian
    """For each step, that of the state before it and of its increment of the noise."""
    first_states: FirstStates


@dataclass(frozen=True)
class Steps:
    """The steps of a series. A path's first row has one, which draws its state, as has padding."""

    equation: Equation
    series: Series
    substeps: int
    """In an interval, on average."""
    splits: SplitStep
    row: Int[Array, " steps"]
    """The row to which each leads."""
    fraction: Float[Array, " steps"]
    """How much of that row's interval has passed before it."""
    opens: Bool[Array, " steps"]
    """Whether it draws a first state."""
    arrivals: Int[Array, " rows"]
    """The step that reaches each row."""

    @classmethod
    def of(cls, equation: Equation, series: Series, substeps: int) -> "Steps":
        """With so many substeps in an interval on average."""
        counts = substeps_by_row(series, substeps)
        arrivals, numbers = jnp.cumsum(counts + 1) - 1, jnp.arange((substeps + 1) * len(counts))
        row = jnp.minimum(jnp.searchsorted(arrivals, numbers), len(counts) - 1)
        count = counts[row]
        index = jnp.minimum(numbers - arrivals[row] + count, count)
        return cls(
            equation,
            series,
            substeps,
            splits=jax.vmap(partial(SplitStep.of, series))(row, count, index),
            row=row,
            fraction=index / (count + 1.0),
            opens=(count == 0) | (numbers > arrivals[-1]),
            arrivals=arrivals,
        )

    @property
    def arrives(self) -> Bool[Array, " steps"]:
        """Whether each step reaches a row."""
        return self.arrivals[self.row] == jnp.arange(len(self.row))

    @property
    def has_flat_prior(self) -> Bool[Array, " steps"]:
        """Whether each step draws the first state of a real path."""
        return self.arrives & openings(self.series)[self.row]

    def noise_model(self, hurst: Float[Array, "*h"], first: FirstStates) -> NoiseModel:
        """The noise of all steps. Its ε is wide enough to draw a first state too."""
        dim, components, steps = self.equation.dim, self.equation.noise_dim, len(self.row)
        rows = self.series.grid
        octaves = octaves_of(rows, self.substeps)
        kicks = Grid(self.splits.kick_length, jnp.arange(steps), self.opens, rows.span, octaves)
        factors = [noise_factor(each, kicks) for each in jnp.atleast_1d(hurst)]
        factors *= components // len(factors)
        rates, unused = factors[0].decay.shape[1], max(dim - components, 0)
        alignment = -(dim + components * rates) % 4

        def in_state(part: Float[Array, "steps n"], component: int) -> Float[Array, "steps s"]:
            """One component's memory at its place in the whole state."""
            after = (components - 1 - component) * rates + alignment
            return jnp.pad(part, [(0, 0), (dim + component * rates, after)])

        def by_component(parts: list[Array]) -> Float[Array, "steps w s"]:
            placed = [in_state(part, component) for component, part in enumerate(parts)]
            return jnp.pad(jnp.stack(placed, axis=1), [(0, 0), (0, unused), (0, 0)])

        scale = jnp.sqrt(jnp.stack([factor.variances for factor in factors], axis=1))
        scale = jnp.pad(scale, [(0, 0), (0, unused)], constant_values=1.0)
        opening = jnp.pad(2 * jnp.sqrt(first.variance), [(0, 0), (0, components + unused - dim)])
        return NoiseModel(
            forecast=by_component([factor.early for factor in factors]),
            scale=jnp.where(self.opens[:, None], opening[self.row], scale),
            decay=by_component([factor.decay for factor in factors]).sum(axis=1),
            gain=by_component([factor.gain for factor in factors]) * scale[:, :, None],
        )

    def linear_model(self, params: Params, reference: Reference) -> tuple[LinearModel, Sites]:
        """The model about the reference, with states measured from it, and each row's site."""
        equation, laws, dim = self.equation, reference.laws, self.equation.dim
        mean, slopes = jax.vmap(partial(linearised_step, equation, params))(self.splits, laws)
        transition, diffusion = slopes[:, :, :dim], slopes[:, :, dim:]
        mean -= jnp.sum(diffusion * laws.mean[:, None, dim:], axis=2)
        width = max(dim, equation.noise_dim)
        diffusion = jnp.pad(diffusion, [(0, 0), (0, 0), (0, width - equation.noise_dim)])
        opens, arrives = self.opens[:, None], self.arrives[:, None]
        mean = jnp.where(opens, reference.first_states.mean[self.row], mean)

        after = self.arrivals + 1
        at_rows = Gaussian(laws.mean[after, :dim], laws.variance[after, :dim, :dim])
        sites = jax.vmap(partial(site_of, equation, params))(rows_of(self.series), at_rows)
        model = LinearModel(
            transition=jnp.where(opens[..., None], 0.0, transition),
            diffusion=jnp.where(opens[..., None], jnp.eye(dim, width)[None], diffusion),
            offset=mean - jnp.roll(laws.mean[:, :dim], -1, axis=0),
            site_slope=jnp.where(arrives, sites.slope[self.row], 0.0),
            site_precision=jnp.where(arrives[..., None], sites.precision[self.row], 0.0),
        )
        return model, sites

    def smooth(
        self, params: Params, first: FirstStates, noise: NoiseModel, filtered: Gaussian
    ) -> Reference:
        """The reference, by sweeps that start from the `filtered` law of each row."""
        dim, size = self.equation.dim, self.equation.dim + self.equation.noise_dim

        def sweep(state: _Sweep) -> _Sweep:
            model, _ = self.linear_model(params, Reference(state.laws, first))
            mean, variance = smoothed_moments(model, noise, solve_control(model, noise))
            mean, variance = mean[:, :size], variance[:, :size, :size]
            moves = jnp.where(self.opens[:, None], 0.0, mean[:, :dim] ** 2)
            spreads = jnp.where(self.opens[:, None], 0.0, diagonal(variance)[:, :dim])
            distance = jnp.max(moves.sum(axis=0) / spreads.sum(axis=0))
            mean += jnp.pad(state.laws.mean[:, :dim], [(0, 0), (0, size - dim)])
            part = jnp.where(state.number < 2, 1.0, DAMPING)
            moved = jax.tree.map(
                lambda old, new: old + part * (new - old), state.laws, Gaussian(mean, variance)
            )
            laws = choose(jnp.isfinite(distance), moved, state.laws)
            return _Sweep(state.number + 1, distance, laws)

        def unsettled(state: _Sweep) -> Bool[Array, ""]:
            return (state.number < MOST_SWEEPS) & (state.distance > SETTLED**2)

        laws = Gaussian(self._interpolated(filtered.mean), self._interpolated(filtered.variance))
        start = _Sweep(jnp.int32(0), jnp.ones(()), laws)
        return Reference(jax.lax.while_loop(unsettled, sweep, start).laws, first)

    def reference(self, params: Params) -> tuple[Reference, NoiseModel]:
        """The reference from the data alone, and the noise that goes with it."""
        first = first_states(self.equation, params, self.series)
        filtered = filter_rows(self.equation, params, self.series, first, self.substeps).filtered
        noise = self.noise_model(params["hurst"], first)
        return self.smooth(params, first, noise, filtered), noise

    def _interpolated(self, by_row: Array) -> Array:
        """A moment of the state before each step, with zeros for that of the noise."""
        fraction = self.fraction.reshape(-1, *(1,) * (by_row.ndim - 1))
        before = by_row[jnp.where(self.opens, self.row, self.row - 1)]
        between = before + fraction * (by_row[self.row] - before)
        # The state before a path's first step is the last one of the path before.
        follows_row = jnp.roll(self.arrives, 1).reshape(fraction.shape)
        states = jnp.where(follows_row, jnp.roll(by_row[self.row], 1, axis=0), between)
        return jnp.pad(states, [(0, 0), *[(0, self.equation.noise_dim)] * (by_row.ndim - 1)])


class _Sweep(NamedTuple):
    number: Int[Array, ""]
    distance: Float[Array, ""]
    """The squared size of the last move, in variances."""
    laws: Gaussian

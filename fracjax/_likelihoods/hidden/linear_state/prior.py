"""The Gaussian law of a linear state, and its draws after the rows that were seen."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from fracjax._core.matrices import diagonal
from fracjax._core.scans import get
from fracjax._data.series import Series
from fracjax._likelihoods.hidden import predictive, smoother
from fracjax._likelihoods.hidden.laws import openings, rows_of
from fracjax._likelihoods.hidden.smoother import Chain, Filtered, Lead, Sites
from fracjax._likelihoods.linear import kalman
from fracjax._likelihoods.linear.system import System, system_of
from fracjax._likelihoods.linear.transitions import Transitions, entries, transitions
from fracjax._model.equation import Equation, Params
from fracjax._noise.steps import Step


@dataclass(frozen=True)
class Prior:
    """The law of the state before anything is seen."""

    system: System
    series: Series
    moves: Transitions

    @classmethod
    def of(
        cls, equation: Equation, cells: int, params: Params, series: Series, reverse: bool = False
    ) -> "Prior":
        """With `reverse`, it can be differentiated in reverse mode."""
        rows, system = len(series.times), state_system(equation, params, series)
        if series.grid.even:  # The length decides the program anyway, so the memory may fit it.
            series = replace(series, grid=replace(series.grid, octaves=(rows - 1).bit_length()))
        used = None if reverse else jnp.asarray(rows)
        steps, *_, past = moves = transitions(system, series, cells, used)
        steps = Step(*steps[:2], *map(smoother.aligned, steps[2:]))
        past = past and past._replace(cross=smoother.aligned(past.cross))
        return cls(system, series, moves._replace(steps=steps, past=past))

    @property
    def width(self) -> Float[Array, " m"]:
        """The variances of a prior so wide that it stands for a flat one."""
        scale = diagonal(self.moves.steps.variance).max(axis=0)
        return jnp.where(scale > 0, scale, 1.0) * float(jnp.finfo(scale.dtype).eps) ** -0.45

    def chain(self, centre: Float[Array, "rows m"]) -> Chain:
        """Its steps. A flat prior is put about the `centre`, where it pulls nowhere."""
        past, width = self.moves.past, self.width

        def lead(row: Int[Array, ""]) -> Lead:
            own = entries(self.moves, self.system, self.series, row)[:2]
            first = get(self.series.grid.first, row)
            if past is None:
                return smoother.restarted(
                    first, own, get(centre, row), width * jnp.eye(len(width)), 0.0
                )
            return smoother.restarted(first, own, get(past.mean, row), past.variance, past.cross)

        return lead

    def filtered(self, sites: Sites, reversible: bool = False) -> Filtered:
        """The filter under these sites."""
        return smoother.forward(self.chain(sites.centre), sites, reversible)

    def terms(self, sites: Sites, reversible: bool = False) -> Float[Array, " rows"]:
        """Each row's share of the logarithm of the sites' expectation."""
        terms = self.filtered(sites, reversible).news.term
        if self.series.stationary:
            return terms
        height = jnp.sum(jnp.log(2 * jnp.pi * self.width)) / 2
        return terms + jnp.where(openings(self.series), height, 0.0)


def state_system(equation: Equation, params: Params, series: Series) -> System:
    """The state's linear system, measured from the origin."""
    own = {name: params[name] for name in equation.constraints}
    return system_of(equation.unobserved, own, replace(series, values=jnp.zeros((1, equation.dim))))


def onward(
    equation: Equation,
    cells: int,
    params: Params,
    series: Series,
    sites: Sites,
    known: Int[Array, ""],
    normals: Float[Array, "ahead m count"],
    key: PRNGKeyArray,
) -> tuple[Float[Array, "ahead count k"], Float[Array, "ahead count k"]]:
    """`predictive.observed` at draws of the states after the first `known` rows."""
    rows, chain = rows_of(series), Prior.of(equation, cells, params, series).chain(sites.centre)

    def filtered(row: Array, belief: kalman.FilterState) -> kalman.FilterState:
        return smoother.advance(chain, sites, belief, row)[0]

    def body(belief: kalman.FilterState, inputs: tuple) -> tuple:
        row = jnp.minimum(known + inputs[0], len(series.times) - 1)
        belief = kalman.draw(kalman.predict(belief, *chain(row)), inputs[1])
        own = jax.random.fold_in(key, inputs[0]), get(rows, row), belief.state
        return belief, predictive.observed(equation, params, *own)

    last = jax.lax.fori_loop(0, known, filtered, smoother.blank(chain))
    state, memory = (jnp.tile(part, (1, normals.shape[2])) for part in last[:2])
    inputs = jnp.arange(len(normals), dtype=jnp.int32), normals
    return jax.lax.scan(body, last._replace(state=state, memory=memory), inputs)[1]

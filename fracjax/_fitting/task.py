"""The driver's loop under a trace: a whole fit of one data set as a pure function.

This is what `fracjax.estimate` runs. Nothing here looks at a value, so it works under `jit`,
`vmap` and `jax.export`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray, PyTree

from fracjax._core.arrays import as_one_set, real_type
from fracjax._data.series import Series
from fracjax._data.statistics import Paths, summarise
from fracjax._data.traced import Usable
from fracjax._fitting import driver, rivals
from fracjax._fitting.conclusion import conclude
from fracjax._fitting.controls import Controls, default_spacing, default_tolerance, make_controls
from fracjax._fitting.diagnosis import diagnose
from fracjax._fitting.driver import Carry
from fracjax._fitting.maximum import CUSTOM_ITERATIONS, ITERATIONS
from fracjax._fitting.objective import Call, Evaluation, Objective, Point
from fracjax._fitting.optimizers import Custom
from fracjax._fitting.options import Options
from fracjax._fitting.outcome import Outcome
from fracjax._fitting.start import starting_values
from fracjax._fitting.status import CONVERGED, RUNNING
from fracjax._fitting.stochastic import CUSTOM_PATIENCE, gains, window_mean
from fracjax._fitting.usability import defects
from fracjax._model.equation import Equation, Params
from fracjax._model.guesses import Moves
from fracjax._model.layout import Layout

Theta = Float[Array, " p"]
Pack = Callable[[Series], PyTree]
"""From a series to the data that an objective takes."""


class TracedAverage(NamedTuple):
    """Where Robbins-Monro ended, with the fields of `stochastic.Average` for one data set."""

    theta: Theta
    gradient: Theta
    """The mean over the averaged iterations."""
    noise: Float[Array, "p p"]
    error: Float[Array, ""]
    settled: Bool[Array, ""]
    at: Evaluation
    status: Int[Array, ""]
    """`CONVERGED` if it has settled, whatever its `error`."""
    iterations: Int[Array, ""]


@dataclass(frozen=True)
class Task:
    """One data set to fit, of which every number may be traced."""

    equation: Equation
    layout: Layout
    data: Usable
    fixed: Params
    init: Params
    """NaN where no starting value was given."""
    box: Float[np.ndarray, "2 p"]
    key: PRNGKeyArray
    options: Options
    optimizer: optax.GradientTransformation | None

    @property
    def series(self) -> Series:
        """The usable rows of the one path, with padding after them."""
        return self.data.series

    @cached_property
    def moves(self) -> Moves:
        """The steps between its complete rows, as the only data set of many."""
        grid = self.series.grid
        elapsed = jnp.cumsum(jnp.where(grid.first, 0.0, grid.steps))
        values, elapsed, first = as_one_set((self.series.values, elapsed, grid.first))
        return Moves.between(values, elapsed, first, self.series.complete)

    @cached_property
    def sound(self) -> Bool[Array, ""]:
        """Whether `fit` would accept the data."""
        count = self.series.observed.sum()[None]
        paths = Paths(self.series.values[None], self.series.grid.first[None], self.moves)
        found = defects(summarise(None, paths), count, self.layout, real_type().name)
        return self.data.sound & ~found.any[0]

    def start(self, hurst: float | None = None) -> Theta:
        """The starting values. A given `hurst` replaces those of the H that are free."""
        init, fixed = as_one_set((self.init, self.fixed))
        thetas = starting_values(
            self.equation, self.layout, self.moves, init, fixed, self.box, hurst
        )
        return jnp.asarray(thetas[0])

    def params(self, theta: Theta) -> Params:
        """All parameters at `theta`, as a likelihood takes them."""
        return self.layout.unpack(theta, self.fixed)

    def holding(self, name: str, value: ArrayLike) -> "Task":
        """The task with one more parameter fixed."""
        kept = [entry.name != name for entry in self.layout.entries for _ in entry.free]
        fixed = {**self.fixed, name: jnp.asarray(value)}
        return replace(self, layout=self.layout.without(name), box=self.box[:, kept], fixed=fixed)

    def maximise(
        self,
        objective: Objective,
        theta: Theta | None = None,
        pack: Pack | None = None,
        spacing: float | None = None,
        alone: bool = False,
        final: bool = True,
        latent: PyTree = None,
    ) -> Outcome:
        """What `maximum_likelihood` does, whose arguments these are, as one `while_loop`."""
        objective, series = self._prepared(objective, pack)
        custom = self._custom(objective) if final else None
        usual = ITERATIONS if custom is None else CUSTOM_ITERATIONS
        has_errors = self.series.errors is not None
        seeks_rival = not alone and rivals.may_have_rivals(self.equation, self.layout, has_errors)
        ends = rivals.ROUGH, rivals.SMOOTH
        controls = self._controls(
            restarts=jnp.stack([self.start(hurst) for hurst in ends]) if seeks_rival else None,
            iterations=(self.options.iterations if final else None) or usual,
            tolerance=default_tolerance(),
            spacing=spacing or default_spacing(),
            preferred=rivals.is_preferred(self.init, custom is not None),
        )

        def step(carry: Carry) -> Carry:
            return driver.evaluate_and_step(
                objective, self.layout, custom, controls, series, self.fixed, carry
            )[0]

        latent = objective.start(series) if latent is None else latent
        first = self._first_carry(
            self.start() if theta is None else theta, latent, controls, custom
        )
        last = jax.lax.while_loop(lambda carry: carry.state.phase != driver.DONE, step, first)
        return conclude(self.layout, self.box, last.state, seeks_rival)

    def approximate(
        self,
        objective: Objective,
        theta: Theta,
        latent: PyTree = None,
        iterations: int = 100,
        burn: int = 4,
        gain: float = 0.6,
        ridge: float = 1e-4,
        target: float = 0.05,
    ) -> TracedAverage:
        """What `stochastic.approximate` does, but for a fixed number of iterations."""
        objective, series = self._prepared(objective, None)
        custom = self._custom(objective)
        iterations = self.options.iterations or iterations * (CUSTOM_PATIENCE if custom else 1)
        controls = self._controls(common=False, ridge=ridge, **gains(bool(custom), gain, burn))

        def step(carry: Carry, _: None) -> tuple[Carry, tuple[Theta, Theta, Array]]:
            carry, event = driver.evaluate_and_step(
                objective, self.layout, custom, controls, series, self.fixed, carry
            )
            return carry, (carry.state.search.theta, carry.state.search.at.gradient, event.accepted)

        latent = objective.start(series) if latent is None else latent
        first = self._first_carry(theta, latent, controls, custom)
        last, (thetas, gradients, accepted) = jax.lax.scan(step, first, length=iterations)
        search, skipped = last.state.search, max(min(burn, iterations // 2), iterations // 4)
        counted = accepted & (jnp.arange(iterations) >= skipped)
        mean = window_mean(thetas, gradients, counted, search.at.information, controls.box, ridge)
        settled = mean.is_settled(target) & (2 * counted.sum() > iterations - skipped)
        return TracedAverage(
            theta=jnp.where(counted.sum() > 1, mean.theta, search.theta),
            gradient=jnp.asarray(mean.gradient),
            noise=jnp.asarray(mean.noise),
            error=jnp.asarray(mean.error),
            settled=jnp.asarray(settled),
            at=search.at._replace(latent=last.latent),
            status=jnp.where(settled & (search.status == RUNNING), CONVERGED, search.status),
            iterations=search.iteration,
        )

    def outcome(
        self,
        theta: Theta,
        information: Float[Array, "p p"],
        loglik: ArrayLike = np.nan,
        status: ArrayLike = CONVERGED,
        iterations: ArrayLike = 0,
        observed: Float[Array, "p p"] | None = None,
        flatness: Float[Array, ""] | float | None = None,
    ) -> Outcome:
        """The outcome of an estimate that was found in some other way, as `diagnose` judges it."""
        cov, found = diagnose(self.layout, self.box, theta, information, observed, True, flatness)
        return Outcome.blank((), self.layout.size)._replace(
            theta=theta,
            cov=cov,
            loglik=jnp.asarray(loglik, float),
            status=jnp.asarray(status, jnp.int32),
            iterations=jnp.asarray(iterations, jnp.int32),
            diagnosis=found,
        )

    def _prepared(self, objective: Objective, pack: Pack | None) -> tuple[Objective, PyTree]:
        """The objective and its data, which take the faster way where no value is missing."""
        pack = pack or (lambda series: series)
        if self.data.without_gaps is None:
            return objective, pack(self.series)
        has_gaps = _in_any_lane(self.data.has_gaps & self.sound)
        return _EitherWay(objective), (has_gaps, pack(self.series), pack(self.data.without_gaps))

    def _custom(self, objective: Objective) -> Custom | None:
        return None if self.optimizer is None else Custom(self.optimizer, objective, self.layout)

    def _controls(self, **chosen: PyTree) -> Controls:
        words, count = jax.random.key_data(self.key), self.series.observed.sum()
        made = make_controls(
            self.layout, self.layout.size, key=words, box=self.box, count=count, **chosen
        )
        return jax.tree.map(jnp.asarray, made)

    def _first_carry(
        self, theta: Theta, latent: PyTree, controls: Controls, custom: Custom | None
    ) -> Carry:
        """Bad data start as `DONE`, so that under `vmap` they hold up no other data set."""
        state = driver.init(theta, controls, custom and custom.init())
        phase = jnp.where(self.sound, state.phase, driver.DONE)
        return Carry(state._replace(phase=phase), latent, latent)


@dataclass(frozen=True)
class _EitherWay(Objective):
    """An objective whose data are a flag, and a series for each of the flag's values."""

    objective: Objective

    def start(self, series: PyTree) -> PyTree:
        return self.objective.start(series[1])

    def evaluate(
        self, call: Call, layout: Layout, point: Point, series: PyTree, latent: PyTree
    ) -> Evaluation:
        has_gaps, general, without_gaps = series
        return jax.lax.cond(
            has_gaps,
            lambda: self.objective.evaluate(call, layout, point, general, latent),
            lambda: self.objective.evaluate(call, layout, point, without_gaps, latent),
        )


@custom_vmap
def _in_any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag; under `vmap`, whether any lane has it. A `cond` on it then runs one branch only."""
    return flag


@_in_any_lane.def_vmap
def _over_lanes(size: int, batched: list[bool], flags: Bool[Array, " lanes"]) -> tuple[Array, bool]:
    return _in_any_lane(flags.any()), False

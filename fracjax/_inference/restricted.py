"""The restricted likelihood (REML) of a Gaussian linear model.

Let the data be y ~ N(X λ + m(ψ), Σ(ψ)), where the design X is known. The coefficients λ, such as a
velocity, are the location parameters. Their estimates absorb the slowest part of the noise, so on
short paths the likelihood ℓ favours too low an H and too little measurement noise. The restricted
likelihood is that of the residuals, and allows for it:

    ℓ_R(λ, ψ) = ℓ(λ, ψ) − ½ log det I(ψ),   I = Xᵀ Σ⁻¹ X.

I is the block of λ in the Fisher information, so the maximum of ℓ_R over λ is also Cox and Reid's
adjusted profile likelihood.

If X depends on a free parameter, as it does on the rate of a mean-reverting model, the adjustment
depends on how the model is written, and is not made. For the drift c − rate · y, adjusting for c
makes a test of no measurement noise reject up to 29% of true hypotheses at the level of 5%.
"""

from collections.abc import Collection
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from fracjax._fitting.controls import default_spacing
from fracjax._fitting.objective import Call, Evaluation, Objective, Point
from fracjax._model.equation import Equation, Field, Params, example
from fracjax._model.layout import Layout
from fracjax._model.structure import AFFINE, CONSTANT, Dependence, dependence

Information = Float[Array, "slots slots"]

TIME, STATE = "the time", "the state"
"""The keys of t and y, where they are traced among the parameters."""


def locations(equation: Equation, layout: Layout) -> Bool[np.ndarray, " p"]:
    """The coordinates that are unbounded coefficients of a known design, in a Gaussian model."""
    found, free = np.zeros(layout.size, bool), {entry.name for entry in layout.entries}
    is_gaussian = equation.linear and equation.observation_kind in ("state", "affine")
    if not (is_gaussian and equation.variation.is_pooled):
        return found

    def has_known_slopes(argument: str) -> bool:
        """Whether the mean is affine in it, with slopes that no other free parameter changes."""
        parts = (equation.drift, equation.observe)
        each = [_dependence_on(equation, part, argument, free) for part in parts]
        return all(own.degree <= AFFINE and not own.slope_timed for own in each)

    if not has_known_slopes(STATE):
        return found
    for entry, part in layout.parts():
        if np.isinf([entry.low, entry.high]).all() and has_known_slopes(entry.name):
            spread = _dependence_on(equation, equation.diffusion, entry.name, free)
            found[part] = spread.degree == CONSTANT
    return found


def _dependence_on(
    equation: Equation, part: Field, argument: str, free: Collection[str]
) -> Dependence:
    """How a part of the model depends on one argument. The `free` parameters take time's role."""
    time, state, params = example(equation.constraints, equation.covariates, equation.dim)
    rest = params | {TIME: time, STATE: state}
    chosen = rest.pop(argument)

    def function(_: Array, value: Array, others: Params) -> Array:
        every = others | {argument: value}
        return part(every.pop(TIME), every.pop(STATE), every)

    return dependence(function, time, chosen, rest, list(free))


@dataclass(frozen=True)
class RestrictedLikelihood(Objective):
    """ℓ_R, from a Gaussian likelihood with its Fisher information.

    The adjustment's gradient is a forward difference, so the filter needs no second derivatives.
    """

    objective: Objective
    locations: tuple[int, ...]
    """The positions of λ in θ."""

    def evaluate(
        self, call: Call, layout: Layout, point: Point, series: PyTree, latent: None
    ) -> Evaluation:
        def plain(theta: Float[Array, " slots"]) -> Evaluation:
            at = point._replace(theta=theta)
            return self.objective.evaluate(call, layout, at, series, latent)

        others = tuple(j for j in range(layout.size) if j not in self.locations)
        here = plain(point.theta)
        steps, neighbours = call(_neighbours, others, point.theta, here.information, tiny=True)
        beside = [plain(theta).information for theta in neighbours]
        return call(_adjusted, (self.locations, others), here, steps, beside, tiny=True)


def _neighbours(
    coordinates: tuple[int, ...], theta: Float[Array, " slots"], information: Information
) -> tuple[Float[Array, " slots"], list[Float[Array, " slots"]]]:
    """A short step in each coordinate, and θ moved by it along each of the `coordinates`."""
    curvature = jnp.diag(information)
    steps = default_spacing() / jnp.sqrt(jnp.where(curvature > 0, curvature, 1.0))
    steps = jnp.minimum(steps, default_spacing() * (1 + abs(theta)))
    return steps, [theta.at[j].add(steps[j]) for j in coordinates]


def _adjusted(
    coordinates: tuple[tuple[int, ...], tuple[int, ...]],
    here: Evaluation,
    steps: Float[Array, " slots"],
    beside: list[Information],
) -> Evaluation:
    """ℓ_R and its gradient, from ℓ at one point and the information at its neighbours."""
    chosen, others = map(np.array, coordinates)
    blocks = jnp.stack([here.information, *beside])[:, chosen][:, :, chosen]
    adjustments = -jnp.linalg.slogdet(blocks)[1] / 2
    slopes = (adjustments[1:] - adjustments[0]) / steps[others]
    return here._replace(
        value=here.value + adjustments[0], gradient=here.gradient.at[others].add(slopes)
    )

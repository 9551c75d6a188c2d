"""The drift, the diffusion and their derivatives at points: the only use of autodiff here."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from fracjax._core.lifetimes import owned_jit
from fracjax._model.equation import Equation, Params


def euler_path(
    equation: Equation,
    params: Params,
    y0: Float[np.ndarray, " m"],
    times: Float[np.ndarray, " steps+1"],
    drivers: Float[np.ndarray, "steps 1+d"],
) -> Float[np.ndarray, "steps+1 m"]:
    """Y ← Y + μ(Y) Δt + σ(Y) ΔB, where each row of `drivers` holds Δt and then ΔB."""
    path = [y0]
    for t, driver in zip(times[:-1], drivers, strict=True):
        path.append(path[-1] + np.asarray(_fields(equation, params, t, path[-1])) @ driver)
    return np.stack(path)


@owned_jit(0, 4)
def derivatives(
    equation: Equation,
    params: Params,
    times: Float[Array, " steps"],
    states: Float[Array, "steps m"],
    order: int,
) -> tuple[list[Array], list[Array]]:
    """∂ⁿV for n up to `order + 1`, and ∇∂ⁿV for n up to `order`, where V = (μ, σ¹, ..., σᵈ).

    The axes are the step, V's row and column, one for each ∂, and last the parameters by name.
    """
    theta, rebuild = ravel_pytree({name: params[name] for name in params if name != "hurst"})

    def fields(t: Array, y: Array, theta: Array) -> Array:
        return _fields(equation, {**params, **rebuild(theta)}, t, y)

    in_state = [fields]
    for _ in range(order + 1):
        in_state.append(jax.jacfwd(in_state[-1], argnums=1))
    in_params = [jax.jacfwd(function, argnums=2) for function in in_state[:-1]]

    def at_point(t: Array, y: Array) -> tuple[list[Array], list[Array]]:
        flat = theta.astype(y.dtype)
        return [f(t, y, flat) for f in in_state], [f(t, y, flat) for f in in_params]

    return jax.vmap(at_point)(times, states)


@owned_jit(0)
def _fields(equation: Equation, params: Params, t: Array, y: Array) -> Float[Array, "m 1+d"]:
    return jnp.column_stack([equation.drift(t, y, params), equation.diffusion(t, y, params)])

"""A user's optax optimizer, in place of Fisher scoring."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PyTree

from fracjax._core.arrays import real_type
from fracjax._core.errors import InputError
from fracjax._fitting.objective import Objective
from fracjax._model.layout import Layout

Vector = Float[Array, " p"]
Loss = Callable[..., Float[Array, ""]]


@dataclass(frozen=True)
class Custom:
    """A user's optimizer, and the objective that its line search may call. Static under `jit`."""

    optimizer: optax.GradientTransformation
    objective: Objective
    layout: Layout

    def init(self) -> PyTree:
        """The optimizer's first state."""
        return _without_keys(self.optimizer.init(jnp.zeros(self.layout.size, real_type())))

    def update(
        self, slope: Vector, state: PyTree, position: Vector, value: Float[Array, ""], loss: Loss
    ) -> tuple[Vector, PyTree]:
        """The optimizer's update and next state, where `loss` has this `value` and `slope`."""
        state = jax.tree.map(_as_like, state, self.optimizer.init(position))
        update, state = _update(self.optimizer, slope, state, position, value, loss)
        return update, _without_keys(state)


def check_optimizer(optimizer: optax.GradientTransformation, size: int) -> None:
    """Refuse what cannot step a vector, given the gradient and the objective."""
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError("optimizer must be an optax transformation, such as optax.adam(0.05).")

    def first_step(position: Vector) -> Vector:
        state = optimizer.init(position)
        update, _ = _update(optimizer, position, state, position, position[0], lambda x, **_: x @ x)
        return optax.apply_updates(position, update)

    try:
        jax.eval_shape(first_step, jax.ShapeDtypeStruct((size,), real_type()))
    except (TypeError, ValueError, AttributeError) as error:
        name = getattr(optimizer.update, "__qualname__", "").split(".")[0]
        raise InputError(
            f"The optimizer {name!r} cannot step one vector of parameters from its gradient and "
            f"the objective ({error}). Use another, such as optax.adam(0.05) or optax.lbfgs()."
        ) from error


def _update(
    optimizer: optax.GradientTransformation,
    slope: Vector,
    state: PyTree,
    position: Vector,
    value: Float[Array, ""],
    loss: Loss,
) -> tuple[Vector, PyTree]:
    extras = {"value": value, "grad": slope, "value_fn": loss}
    update = partial(optax.with_extra_args_support(optimizer).update, slope, state, position)
    try:
        return update(**extras)
    except (TypeError, ValueError):  # Those that probe the curvature want it under this name.
        return update(**extras, obj_fn=loss)


def _is_key(leaf: Array) -> bool:
    return isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _without_keys(state: PyTree) -> PyTree:
    """A state with each random key as its words, since NumPy cannot hold a key."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, state)


def _as_like(leaf: Array, like: Array) -> Array:
    return jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like)) if _is_key(like) else leaf

"""Nonlinear models, and the weights straight from their definition by dense autodiff."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np

import fracjax as fj
from fracjax._model.model import equation_of
from fracjax._sde.schemes import step

PARAMS = {"a": 0.8, "s": 0.5, "hurst": 0.7}
SCALAR = fj.Model(
    lambda t, y, p: -p["a"] * jnp.sin(y + t),
    lambda t, y, p: p["s"] * (2 + jnp.cos(y)),
    {"a": 1.0, "s": 1.0},
)
PLANAR = fj.Model(
    lambda t, y, p: -p["a"] * jnp.sin(y[::-1]),
    lambda t, y, p: p["s"] * (2 * jnp.eye(2) + 0.3 * jnp.outer(np.array([1.0, -0.5]), jnp.sin(y))),
    {"a": 1.0, "s": 1.0},
    dim=2,
)


@cache
def hasty_options():
    """Large programs run once here on tiny arrays, so optimising them would only cost time."""
    options = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(abs, compiler_options=options)(1.0)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def run(function, *arguments, **options):
    """Call `function` as one quickly compiled program, and return NumPy arrays."""
    program = jax.jit(partial(function, *arguments, **options), compiler_options=hasty_options())
    return jax.device_get(program())


def covariance(times, hurst):
    s, t = np.meshgrid(times - times[0], times - times[0])
    of_motion = (s ** (2 * hurst) + t ** (2 * hurst) - abs(s - t) ** (2 * hurst)) / 2
    return np.diff(np.diff(of_motion, axis=0), axis=1)


def noise(times, n_paths, dim, hurst=0.7):
    normals = np.random.default_rng(0).standard_normal((n_paths, len(times) - 1, dim))
    return np.linalg.cholesky(covariance(times, hurst)) @ normals


def dense_weight(model, params, y0, times, increments, index, scheme, matrix=None, mean=0.0):
    """H₍…,ₚ₎ = δ(H₍…₎ Σⱼ ηᵖʲ DYʲ), with δ(u) = u·b - tr(C ∂u/∂b), for one path."""
    matrix = covariance(times, params["hurst"]) if matrix is None else matrix
    gram = np.kron(matrix, np.eye(increments.shape[1]))

    def solution(b):
        def forward(y, inputs):
            t, length, increment = inputs
            return step(equation_of(model), scheme, params, t, length, y, increment), None

        inputs = times[:-1], np.diff(times), b.reshape(increments.shape)
        return jax.lax.scan(forward, jnp.atleast_1d(y0), inputs)[0]

    def weight(index, b):
        """The weight, and η DY, which every level of the recursion needs."""
        if not index:
            derivative = jax.jacfwd(solution)(b)
            gamma = derivative @ gram @ derivative.T
            if len(gamma) == 1:
                return 1.0, derivative / gamma
            adjugate = jnp.trace(gamma) * jnp.eye(2) - gamma
            return 1.0, 2 * adjugate @ derivative / jnp.vdot(adjugate, gamma)

        def field(b):
            lower, q = weight(index[:-1], b)
            u = lower * q[index[-1]]
            return u, (u, q)

        jacobian, (u, q) = jax.jacfwd(field, has_aux=True)(b)
        return u @ (b - np.ravel(mean)) - jnp.vdot(gram, jacobian), q

    return float(run(weight, index, jnp.ravel(increments))[0])


def assert_mean(samples, expected):
    """The mean is within four standard errors."""
    samples = np.asarray(samples)
    assert abs(samples.mean() - expected) < 4 * samples.std() / len(samples) ** 0.5

"""Autodiff through the kernels against the explicit equations, path by path."""

import ast
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pytest
from malliavin.reference import PARAMS, PLANAR, SCALAR, noise, run
from scipy.integrate import quad

import fracjax as fj
from fracjax import explicit, malliavin
from fracjax.explicit import _derivatives, _terms, _weights

TIMES = np.array([0.2, 0.5, 0.6, 0.8, 1.0])
OU = {"rate": 0.5, "mean": 0.2, "sigma": 1.3, "hurst": 0.7}
MATRIX_OU = {"rate": np.array([[1, 0.3], [-0.2, 2]]), "mean": np.ones(2), "sigma": np.ones(2)}
CASES = {
    "fOU": (fj.models.ou(), OU, (0, 0)),
    "system": (fj.models.coupled_ou(), {"alpha": 2.0, "beta": 4.0, "hurst": 0.7}, (0, 1, 0, 1)),
    "array parameters": (fj.models.ou(2), {**MATRIX_OU, "hurst": 0.7}, (1,)),
    "scalar": (SCALAR, PARAMS, (0, 0)),
    "planar": (PLANAR, PARAMS, (1,)),
}


@cache
def autodiff(name):
    model, params, index = CASES[name]
    increments = noise(TIMES, 2, model.dim)

    def quantities(theta):
        def kernel(function, *extra, b=increments):
            return function(model, theta | {"hurst": 0.7}, 0.3, TIMES, b, *extra, scheme="euler")

        found = {"weight": kernel(malliavin.weight, index)}
        if name == "planar":
            first, inverse = kernel(malliavin.derivative), kernel(malliavin.inverse_matrix)
            second = jax.jacfwd(lambda b: kernel(malliavin.derivative, b=b[None])[0])
            found |= {
                "state": kernel(malliavin.path)[:, -1],
                "derivative": first,
                "second_derivative": jax.vmap(second)(increments),
                "inverse_matrix": inverse,
                "integrand": inverse[:, None] @ first,
            }
        return found, found

    theta = {key: value for key, value in params.items() if key != "hurst"}
    return run(jax.jacfwd(quantities, has_aux=True), theta)


def largest_error(name, n_paths=2):
    model, params, index = CASES[name]
    solution = explicit.solve(model, params, 0.3, TIMES, noise(TIMES, n_paths, model.dim), index)
    gradients, values = autodiff(name)
    errors = []
    for field, value in values.items():
        exact = getattr(solution, field)
        assert exact.gradient.keys() == gradients[field].keys()
        pairs = [(gradients[field][key], exact.gradient[key]) for key in exact.gradient]
        for found, wanted in [(value, exact.value), *pairs]:
            assert found.shape[1:] == wanted.shape[1:]
            errors.append(abs(found[:n_paths] - wanted).max() / (abs(found).max() or 1.0))
    return np.max(errors)


@pytest.mark.parametrize("name", CASES)
def test_autodiff_equals_the_equations(name):
    assert largest_error(name) < 1e-9


@pytest.mark.parametrize("module", [_derivatives, _weights])
@pytest.mark.parametrize("keep_value", [False, True])
def test_any_dropped_term_fails_the_check(monkeypatch, module, keep_value):
    """Drop each term of the equations in turn, either whole or from the gradient alone."""
    seen, dropped = set(), None

    def term(indices, *factors):
        seen.add(indices)
        found = _terms.term(indices, *factors)
        if indices != dropped:
            return found
        return _terms.Pair(found.value * keep_value, 0 * found.gradient)

    monkeypatch.setattr(module, "term", term)
    assert largest_error("scalar", 1) < 1e-9
    assert len(seen) > 15
    for dropped in sorted(seen):
        try:
            error = largest_error("scalar", 1)
        except fj.InputError:
            continue
        assert error > 1e-7, dropped


def test_the_equations_import_nothing_that_they_check():
    for file in Path(explicit.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not any(word in ast.unparse(node) for word in ("malliavin", "_schemes"))
            assert not (isinstance(node, ast.Attribute) and node.attr == "scan")


def test_closed_form_variance_equals_the_double_integral():
    def inner(s):
        return quad(lambda r: np.exp(-0.5 * (4 - r - s)), 0, s, weight="alg", wvar=(0, -0.6))[0]

    exact = 1.3**2 * 0.7 * 0.4 * 2 * quad(inner, 0, 2)[0]
    assert explicit.ou(OU, 0.3, [1, 3], [[0.0]]).matrix.value.item() == pytest.approx(exact)


def test_discrete_quantities_converge_to_the_closed_forms():
    fine = np.linspace(0, 1, 257)
    increments = noise(fine, 4, 1)
    exact = explicit.ou(OU, 0.3, fine, increments, (0, 0))

    def errors(steps):
        coarse = increments.reshape(4, steps, -1).sum(axis=2)
        found = explicit.solve(fj.models.ou(), OU, 0.3, fine[:: 256 // steps], coarse, (0, 0))
        for field in ("state", "derivative", "matrix", "inverse_matrix", "integrand", "weight"):
            for a, b in zip(
                *(jax.tree.leaves(getattr(s, field)) for s in (found, exact)), strict=True
            ):
                b = b.reshape(4, steps, -1).mean(axis=2).reshape(a.shape) if b.ndim == 4 else b
                yield abs(a - b).max() / (abs(b).max() or 1.0)

    coarse, finer = np.array(list(errors(4))), np.array(list(errors(64)))
    assert (finer <= coarse / 8).all()
    assert finer.max() < 0.03

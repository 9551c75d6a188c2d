"""The demo's figures against exact Gaussian computations on the logarithm of the prices."""

import re

import numpy as np
import pytest
from scipy import optimize

from fracjax._data import sp500


def cells(text, block, label):
    """The estimates and errors on one row of one block."""
    row = re.search(rf"^  {label}  .*", text[text.index(block) :], re.MULTILINE)[0]
    return np.array(re.findall(r"(-?\d\.\d+) +\((\d\.\d+)\)", row), float).T


def exact(closes, hurst, joint):
    """mu, sigma and minus the log-likelihood, with or without the covariance between days."""
    y, t = np.log(closes.to_numpy()[1:] / closes.iloc[0]), np.arange(1, 51) / 252
    power = t ** (2 * hurst)
    cov = (power + power[:, None] - abs(t - t[:, None]) ** (2 * hurst)) / 2
    cov = cov if joint else np.diag(power)
    weights = np.linalg.solve(cov, t)
    mu = weights @ y / (weights @ t)
    variance = (y - mu * t) @ np.linalg.solve(cov, y - mu * t) / 50
    return mu, variance**0.5, np.linalg.slogdet(variance * cov)[1] / 2


def best_hurst(closes):
    return optimize.minimize_scalar(lambda h: exact(closes, h, True)[2], bounds=(0.1, 0.9)).x


@pytest.mark.slow
def test_the_demo_prints_the_study(run):
    status, out, err = run("demo")
    assert (status, err) == (0, "")
    assert max(map(len, out.splitlines())) <= 88
    assert re.search(r"H, published +0\.59 +0\.63 +0\.61\n", out)
    groups = list(zip(sp500.groups(), [0.59, 0.63, 0.61], strict=True))

    for block, joint, tolerance in (
        ("(method malliavin)", False, 0.03),
        ("Full like", True, 0.003),
    ):
        mu, sigma, _ = np.transpose([exact(closes, hurst, joint) for closes, hurst in groups])
        found, stderr = cells(out, block, "mu")
        assert (abs(found - mu) < 0.1 * stderr).all()
        np.testing.assert_allclose(cells(out, block, "sigma")[0], sigma, rtol=tolerance)

    free = cells(out, "with H estimated too", "H")
    np.testing.assert_allclose(free[0], [best_hurst(closes) for closes, _ in groups], atol=0.006)
    # What the closing remarks claim.
    for hurst, stderr in (free, cells(out, "rescaled range", "H, computed here")):
        assert len(hurst) == 3
        assert (abs(hurst - 0.5) < 1.96 * stderr).all()

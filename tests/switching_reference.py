"""Dense answers for switching models, which share nothing with the package."""

from itertools import groupby, product

import dense
import numpy as np
from scipy import linalg, special, stats


def sequences(times, rates):
    """Every sequence of regimes for the steps between `times`, with its log-probability."""
    generator = rates - np.diag(rates.sum(axis=1))
    stationary = linalg.null_space(generator.T)[:, 0]
    matrices = [linalg.expm(generator * step) for step in np.diff(times)]
    for regimes in product(range(len(rates)), repeat=len(times) - 1):
        moves = [matrix[a, b] for matrix, a, b in zip(matrices, regimes, regimes[1:], strict=False)]
        yield regimes, np.log(stationary[regimes[0]] / stationary.sum()) + np.log(moves).sum()


def runs(regimes):
    """The first row, last row and regime of each segment."""
    first = 0
    for regime, steps in groupby(regimes):
        yield first, (first := first + len(list(steps))), regime


def summed(times, rates, segment_loglik):
    """The log-likelihood, and each step's regime probabilities, from those of single segments."""
    rows = range(len(times))
    table = {
        (a, b, k): segment_loglik(a, b, k)
        for a in rows
        for b in rows[a + 1 :]
        for k in range(len(rates))
    }
    return combined(times, rates, lambda regimes: sum(table[run] for run in runs(regimes)))


def combined(times, rates, sequence_loglik):
    """The same from the log-likelihood of each whole sequence."""
    every, priors = zip(*sequences(times, rates), strict=True)
    logs = np.array(priors) + [sequence_loglik(regimes) for regimes in every]
    chances = np.einsum("s,sik->ik", special.softmax(logs), np.eye(len(rates))[np.array(every)])
    return special.logsumexp(logs), chances


def fbm_steps(times, sigma, hurst, exposure=0.0):
    """The covariance of the differences of fBm that is averaged over an exposure."""

    def semivariogram(lag):
        if not exposure:
            return abs(lag) ** (2 * hurst) / 2
        power = 2 * hurst + 2
        second = abs(lag + exposure) ** power + abs(lag - exposure) ** power - 2 * abs(lag) ** power
        return second / (2 * power * (power - 1) * exposure**2)

    table = semivariogram(np.subtract.outer(times, times))
    return -(sigma**2) * np.diff(np.diff(table, axis=0), axis=1)


def with_errors(covariance, variances):
    """The covariance of differences, after errors of these variances on each row."""
    differences = np.diff(np.eye(len(covariance) + 1), axis=0)
    return covariance + differences * variances @ differences.T


def steps_loglik(values, covariance):
    """Of the differences of each column, whose mean is 0."""
    steps = np.diff(values.reshape(len(values), -1), axis=0).T
    return np.sum(stats.multivariate_normal(cov=covariance).logpdf(steps))


def draw_fbm(random, rows, rates, sigma, hurst, dim=1, noise=0.0):
    """A path of switching fBm at unit steps, and the regime of each step."""
    matrix = linalg.expm(rates - np.diag(rates.sum(axis=1)))
    regimes = [random.choice(len(rates), p=np.linalg.matrix_power(matrix, 10**6)[0])]
    while len(regimes) < rows - 1:
        regimes.append(random.choice(len(rates), p=matrix[regimes[-1]]))
    steps = [
        sigma[k]
        * np.linalg.cholesky(fbm_steps(np.arange(b - a + 1.0), 1.0, hurst[k]))
        @ random.standard_normal((b - a, dim))
        for a, b, k in runs(regimes)
    ]
    path = np.vstack([np.zeros((1, dim)), *steps]).cumsum(axis=0)
    return path + noise * random.standard_normal(path.shape), np.array(regimes)


def ou_segment(times, values, params):
    """The log-density of a segment of `ou()` given its first value."""
    return dense.logpdf(values[1:], *dense.ou_moments(times, values[0], params))

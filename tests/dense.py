"""Dense Gaussian answers that share nothing with the package."""

import numpy as np
from scipy import integrate, linalg, stats


def fbm_covariance(times, hurst):
    t = np.asarray(times, float)
    s = t[:, None]
    return (s ** (2 * hurst) + t ** (2 * hurst) - abs(s - t) ** (2 * hurst)) / 2


def ou_covariance(times, rate, hurst):
    """Covariance of dY = -rate Y dt + dB from Y(0) = 0, through the stationary autocovariance."""
    t = np.concatenate([[0.0], times])
    lags, index = np.unique(np.round(abs(t[:, None] - t), 11), return_inverse=True)
    settled = np.array([stationary(rate * lag, hurst) for lag in lags])[index]
    undo = np.column_stack([-np.exp(-rate * t[1:]), np.eye(len(times))])
    return undo @ settled @ undo.T / rate ** (2 * hurst)


def stationary(lag, hurst):
    def smoothed(u):
        return np.exp(-u) * ((lag + u) ** (2 * hurst) + abs(lag - u) ** (2 * hurst)) / 4

    cuts = [0.0, min(lag, 45.0), 45.0]
    parts = [integrate.quad(smoothed, *cuts[i : i + 2], epsabs=1e-12, epsrel=1e-12) for i in (0, 1)]
    return sum(part[0] for part in parts) - lag ** (2 * hurst) / 2


def ou_moments(times, y0, params):
    """Mean and covariance of `ou()` at `times[1:]`."""
    t = np.asarray(times[1:]) - times[0]
    mean = params["mean"] + (y0 - params["mean"]) * np.exp(-params["rate"] * t)
    return mean, params["sigma"] ** 2 * ou_covariance(t, params["rate"], params["hurst"])


def logpdf(values, mean, covariance):
    """The Gaussian log-density of the entries that are not NaN."""
    values = np.ravel(values)
    seen = ~np.isnan(values)
    factor = linalg.cholesky(covariance[np.ix_(seen, seen)], lower=True)
    white = linalg.solve_triangular(factor, (values - np.ravel(mean))[seen], lower=True)
    return stats.norm.logpdf(white).sum() - np.log(np.diag(factor)).sum()


def draw(seed, mean, covariance):
    normals = np.random.default_rng(seed).standard_normal(len(covariance))
    return np.ravel(mean) + np.linalg.cholesky(covariance) @ normals


def linear_moments(times, y0, slope, constant, diffusion, hurst, cells):
    """Mean and covariance of any linear model at `times[1:]`, on a grid `cells` times finer."""
    fine = np.interp(np.arange((len(times) - 1) * cells + 1) / cells, range(len(times)), times)
    dim, width = np.shape(diffusion(fine[0]))
    noise = np.diff(np.diff(fbm_covariance(fine - fine[0], hurst), axis=0), axis=1)
    mean, response = np.asarray(y0, float), np.zeros((dim, len(fine) - 1, width))
    means, responses = [], []
    for k, length in enumerate(np.diff(fine)):
        t = fine[k] + length / 2
        half = linalg.expm(slope(t) * length / 2)
        mean = half @ (half @ mean + constant(t) * length)
        response = np.tensordot(half @ half, response, 1)
        response[:, k] = half @ diffusion(t)
        if (k + 1) % cells == 0:
            means.append(mean)
            responses.append(response.copy())
    stacked = np.concatenate(responses)
    covariance = sum(stacked[..., j] @ noise @ stacked[..., j].T for j in range(width))
    return np.concatenate(means), covariance


def measured_moments(times, motion, view, hurst, exposure=0.0, past=0.0, cell=0.025):
    """The joint law of all signals, then all states, of any linear model as it is measured.

    `motion(t)` gives slope, constant and diffusion, and `view(t, row)` rows and shift. The noise
    starts `past` before the first exposure, from a state of zero. Every time must be a multiple of
    `cell`. Returns the mean, the covariance and the response to the first state, extrapolated from
    four grids on which the noise is piecewise linear.
    """
    hurst = np.broadcast_to(hurst, np.shape(motion(times[0])[2])[1:])
    found = [_on_grid(times, motion, view, hurst, exposure, past, cell / 2**j) for j in range(4)]

    def limit(values, powers):
        system = [[1.0, *(2.0 ** (-j * power) for power in powers)] for j in range(4)]
        return np.tensordot(np.linalg.inv(system)[0], values, 1)

    means, covariances, responses = map(np.array, zip(*found, strict=True))
    covariance = sum(
        limit(covariances[:, j], (2, 3, 4) if h == 0.5 else (2, 1 + 2 * h, 2 + 2 * h))
        for j, h in enumerate(hurst)
    )
    return limit(means, (2, 4, 6)), covariance, limit(responses, (2, 4, 6))


def _on_grid(times, motion, view, hurst, exposure, past, cell):
    start = times[0] - exposure - past
    ends, open_ = np.rint((times - start) / cell).astype(int), round(exposure / cell)
    (seen, dim), count = np.shape(view(times[0], 0)[0]), len(times)
    signals = np.arange(count * seen).reshape(count, seen)
    states = count * seen + np.arange(count * dim).reshape(count, dim)
    load, mean = np.zeros((count * (seen + dim), dim)), np.zeros(count * (seen + dim))
    kernel, known = np.zeros((ends[-1], len(load), len(hurst))), None
    for node in range(ends[-1], -1, -1):
        row = np.searchsorted(ends, node)
        if ends[row] == node:
            load[states[row]] = np.eye(dim)
            if not open_:
                load[signals[row]], mean[signals[row]] = view(times[row], row)
        if node == 0:
            break
        t = start + (node - 0.5) * cell
        slope, constant, diffusion = map(np.array, motion(t))
        if known is None or (known[0] != slope).any():
            known = slope, linalg.expm(slope * cell / 2)
        load = load @ known[1]
        rows, shift = view(t, max(row - 1, 0)) if node > ends[row] - open_ else (0.0, 0.0)
        load[signals[row]] += np.array(rows) / max(open_, 1) / 2
        mean[signals[row]] += np.array(shift) / max(open_, 1)
        kernel[node - 1], mean = load @ diffusion, mean + cell * load @ constant
        load[signals[row]] += np.array(rows) / max(open_, 1) / 2
        load = load @ known[1]
    lags, covariances = np.arange(ends[-1], dtype=np.longdouble), []
    for weights, h in zip(np.moveaxis(kernel, 2, 0), hurst, strict=True):
        noise = ((lags + 1) ** (2 * h) + abs(lags - 1) ** (2 * h)) / 2 - lags ** (2 * h)
        product = linalg.matmul_toeplitz(noise.astype(float) * cell ** (2 * h), weights)
        covariances.append(weights.T @ product)
    return mean, covariances, load


def conditioned(values, variances, mean, covariance, response=None):
    """Given the signals `values`, with errors of these `variances`: their log-density, and the
    mean and variance of every entry of `mean`.

    With a `response` the first state has a flat prior, and the values that fix it do not count.
    """
    values, noise = np.ravel(values), np.broadcast_to(variances, np.shape(values)).ravel()
    seen = np.flatnonzero(~np.isnan(values))
    extra = np.arange(len(seen)) + len(mean)
    covariance = linalg.block_diag(covariance, np.diag(noise[seen]))
    # Each row below is a quantity, as a sum of signals, states and errors.
    observed = np.eye(len(covariance))[seen] + np.eye(len(covariance))[extra]
    wanted, left = np.eye(len(mean), len(covariance)), values[seen] - mean[seen]
    if response is not None:
        first = []
        for j in range(len(seen)):
            first += [j] * int(
                np.linalg.matrix_rank(response[seen[[*first, j]]], 1e-9) > len(first)
            )
        rest, undo = (
            np.delete(np.arange(len(seen)), first),
            response @ np.linalg.inv(response[seen[first]]),
        )
        mean, wanted = mean + undo @ left[first], wanted - undo @ observed[first]
        left = left[rest] - undo[seen[rest]] @ left[first]
        observed = observed[rest] - undo[seen[rest]] @ observed[first]
    total, cross = observed @ covariance @ observed.T, wanted @ covariance @ observed.T
    weights = np.linalg.solve(total, cross.T).T
    spread = np.sum(wanted @ covariance * wanted, axis=1) - np.sum(weights * cross, axis=1)
    return logpdf(left, 0 * left, total), mean + weights @ left, spread

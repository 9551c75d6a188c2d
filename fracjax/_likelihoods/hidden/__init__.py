"""Likelihoods of a state that is never seen exactly, in models that are not Gaussian.

`linear_state` is the likelihood of a linear state, by expectation propagation, and
`nonlinear_state` that of a nonlinear one, by importance sampling. Both approximate the model by a
Gaussian one, so that a Kalman filter does the work in linear time. They share these modules:

- `laws`: the density of a row given its state. `marginals` has the law of each of its entries.
- `smoother`: the Kalman filter and smoother under a Gaussian factor, or site, at each row.
- `tilting`: the quadrature that matches a site to the true density.
- `compound`: the law of an observation whose state is uncertain. `roots` finds its quantiles.
- `predictive`: residuals and draws of observations.
"""

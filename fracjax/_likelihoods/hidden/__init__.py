"""Likelihoods of a state that is never seen exactly, where the model is not Gaussian.

Each stands a Gaussian model in for the true one, so that a filter does the work in linear time.

- `laws` gives the law of a row given its state, and `predictive` residuals and draws from it.
- `smoother` filters and smooths a chain of Gaussian steps under a Gaussian site at each row.
- `linear_state` and `nonlinear_state` are the two likelihoods.
"""

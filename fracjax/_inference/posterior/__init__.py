"""Posteriors by adaptive importance sampling, for all rows of a problem at once.

- `given` checks the user's priors, and `scales` reads from the data what the defaults need.
- `prior` joins them, in coordinates without bounds or units.
- `mixture` is the proposal, and `importance` adapts it to any density.
- `regimes` keeps the regimes of a mixture in their order.
- `rows` joins them to a likelihood and its estimates.
"""

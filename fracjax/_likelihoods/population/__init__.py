"""Paths that differ: mixtures of regimes, and parameters that each path draws at random.

With ℓᵢ(φ) the log-likelihood of path i at the parameters φ, that of the population is

    Σᵢ log Σₖ wₖ E exp ℓᵢ(φₖ(Z)),

where wₖ is the fraction of regime k and Z holds the path's standard normal random effects.

- `effects` tells the effects that can be integrated exactly from those that need quadrature.
- `paths` arranges the data in groups, and `whitening` turns each path into standard normals.
- `terms` gives ℓᵢ with its derivatives, and `integral` the expectation over Z.
- `objective` adds up the regimes for a search, and `likelihood` row by row for predictions.
- `posterior` is what the data say of each path, from which `continuation` makes forecasts
  and `draws` residuals.
- `fitting` finds starting values and the number of nodes, for `estimator`.
"""

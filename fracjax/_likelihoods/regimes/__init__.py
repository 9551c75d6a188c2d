"""What populations and switching models share. A unit is a path in one, a segment in the other.

- `units` gives a unit's parameters, from its regime and its random draws.
- `starts` proposes starting values, and `ordering` puts the regimes in their order.
- `search` maximises from several starts, and `degeneracy` reports regimes and spreads that the
  data do not support.
- `estimator` is the base class of both estimators, and `shares` holds their tables by regime.
"""

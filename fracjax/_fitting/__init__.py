"""From checked data to estimates. Everything here works on a batch; `fit` is a batch of one.

- `layout` maps named parameters to the vector θ that is optimised.
- `problem` holds a batch (`Problem`), runs compiled functions over its rows (`Problem.map`), and
  defines what is found for each row (`Estimate`).
- `driver` is the one compiled optax loop, for any `Objective`.
- `search` calls it in chunks: `evaluate`, `maximise` (common random numbers, backtracking) and
  `curvature`. `stochastic.approximate` is Robbins-Monro with averaging. All four share one
  compilation per objective.
- `diagnosis` inverts the information, and words boundaries and flat directions.
- The stages return one `Estimate` per row and never raise for a fault of a single row:
  `likelihood.fit_likelihood(problem)` maximises the exact or one-step likelihood;
  `bridges.fit_bridges(problem, estimates)` takes a nonlinear model on from those estimates;
  `pseudo.fit_pseudo(problem, method, theta)` starts from `theta`, with H among `problem.fixed`.
  Each reads the user's remaining keywords from `problem.options` and refuses unknown ones.
- `pipeline` chains the stages, and `profile` finds likelihood intervals afterwards.
"""

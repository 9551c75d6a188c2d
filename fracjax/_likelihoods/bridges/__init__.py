"""The likelihood of a nonlinear equation dY = f(Y) dt + σ(Y) dB whose state is seen exactly.

σ is square and invertible, and B is fractional Brownian motion. Each interval between two
observations is divided into k substeps, on which B is taken as linear in time (the Wong-Zakai
approximation). The equation is then an ordinary one, and its flow Φᵢ carries the state over the
i-th interval, given the increments bᵢ of B on its substeps. The data impose the constraints

    Φᵢ(yᵢ₋₁, bᵢ) = yᵢ,

and the likelihood is the integral of the Gaussian density of b over them. With k = 1 they determine
b, which gives the deterministic one-step likelihood. With k > 1 the integral is estimated by
importance sampling from bridges: draws of b that meet every constraint.

The mathematics, in the order in which to read it:

- `intervals` lays out the substeps, and `shooting` solves one constraint by Newton's method.
- `brackets` computes what a piecewise linear B leaves out, and `one_step` the case k = 1.
- `mode` finds the likeliest b, `proposal` draws about it, and `projection` makes each draw meet the
  constraints. `importance` weighs the draws, and `windows` averages the weights.
- `stages` chains these steps into compiled programs, and `likelihood` into pure functions.

Their use on data:

- `resolution` predicts the k that a data set needs, and `robbins_monro` finds the maximum at one k.
- `fitting` raises k until the estimate settles, and compares rival maxima.
- `residuals` recovers the noise behind the data, for `prediction` and `forecast` too.
- `estimator` is what the rest of the package calls.
"""

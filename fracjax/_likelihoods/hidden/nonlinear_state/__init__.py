"""The likelihood of a nonlinear state dX = f(X) dt + σ(X) dB that is hidden behind observations y.

The observations have the density p(yᵢ | xᵢ): measurement errors, or a law of the user's. So

    p(y) = E[Πᵢ p(yᵢ | Xᵢ)],

over the paths of X, whose first state has a flat prior. It is estimated by importance sampling. The
proposal is the law of the noise given the data in a linear model, which is fitted about the
smoothed path. The true model is run under that law, written as a feedback on its state.

The mathematics, in the order in which to read it:

- `splitting` divides each interval into steps, and `linearisation` makes a linear model of them.
- `first_state` gives each path a start, and `gaussian_filter` is the assumed-density filter.
- `control` solves the linear model by Riccati's recursion, and `proposal` finds the path about
  which to linearise.
- `sampling` draws paths and weighs them, and `windows` averages the weights.
- `likelihood` joins these into a pure function, and `objectives` into what the optimiser climbs.
- `prediction` gives the law of each row from the rows before it.

Their use on data:

- `fitting` chooses the grid, finds the maxima and averages away the Monte Carlo error.
- `paths` smooths and forecasts.
- `estimator` is what the rest of the package calls.
"""

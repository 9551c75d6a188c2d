"""The exact Gaussian likelihood of a linear model, by the Kalman filter.

The model is dX = (A X + b) dt + σ dB with B a fractional Brownian motion, observed as
y = C X + d + error. The covariance of fractional noise at a positive lag is a sum of decaying
exponentials, so the past acts on the future through a few dozen numbers, the memory. The state and
the memory together follow a linear recursion, and filtering costs the same at every row.

From the model to its state-space form:

- `system` reduces a model to the arrays A, b, σ, C and d.
- `intervals` integrates constant coefficients over one interval, `varying` those that depend on
  time, and `stationary` integrates over the infinite past.
- `transitions` tabulates the step that leads to each row of the data.

The filters:

- `kalman` is the time update and the measurement update.
- `filtering` applies them to a row of the data, or the faster recursions of Chandrasekhar and of
  `lattice` where the steps are equal. `loop` runs any of them over the rows.

What is computed with them:

- `likelihood`: each row's log-density and predictive law.
- `objective`: the score and the Fisher information, for fitting.
- `logliks`: the log-likelihood at many parameter values, for a posterior.
- `prediction`: predictions several steps ahead, forecasts and simulated paths.
- `smoothing`: the state given all of the data.

`estimator` is what the rest of the package calls. It packs the data with `bundles`, and explains a
failure with `refusals`.
"""

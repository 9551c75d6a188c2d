"""The exact Gaussian likelihood of a linear model, at a cost linear in the length.

Away from the diagonal, the covariance kernel of fractional noise is a mixture of decaying
exponentials. The past then enters the future through a few dozen numbers, and filtering costs the
same at every step.

- `system` reduces a model to arrays, and `bundles` lays out the data. The rest knows no model.
- `pieces` and `varying` integrate a system over one interval, `stationary` over the infinite
  past, and `transitions` over every step of a data set.
- `kalman` is one step of the filter. `filtering`, `prediction` and `smoothing` run it.
- `likelihood` is what the rest of the package calls.
"""

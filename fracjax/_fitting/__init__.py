"""From data to estimates, for any objective. It works on many data sets; `fit` is a batch of one.

- `options` are the user's settings, and `objective` is what a likelihood must provide.
- `problem` holds the data sets and runs compiled functions over them; `estimates` is what is found.
- `driver` is one compiled step of the optax search, the same for every objective.
- `run` alternates it with the objective. `search` evaluates, maximises and differences with it,
  and `stochastic` is Robbins-Monro with averaging.
- `start` gives starting values, `maximum` maximises a deterministic likelihood and seeks its
  rivals, and `diagnosis` turns the information into a covariance or a fault.

A stage returns one estimate for each data set, and never raises for the fault of a single one.
"""

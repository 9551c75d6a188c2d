"""A linear state under any law of the observations, by expectation propagation.

- `likelihood` is the pure likelihood, and `estimator` what looks at the data.
- `prior` is the Gaussian law of the state, and `propagation` finds the sites.
- `objective` gives the search its score and information, and `accuracy` the error that is left.
- `filtering` predicts each row from earlier ones alone.
- `paths` draws later rows, and `forecast` gives their law.
"""

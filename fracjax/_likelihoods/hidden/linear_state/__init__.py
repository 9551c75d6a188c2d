"""A linear state under any law of the observations, by expectation propagation.

- `prior` is the state's Gaussian law, and `tilting` matches a Gaussian site to each row.
- `propagation` iterates the sites, and `accuracy` estimates the error that is left.
- `likelihood` is what the rest of the package calls.
"""

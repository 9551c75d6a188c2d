"""The likelihoods, one folder for each. `base` is what they share, and `select` chooses one."""

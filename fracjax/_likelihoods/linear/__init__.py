"""Exact Gaussian computations at linear cost.

Away from the diagonal, the covariance kernel of fractional noise is a mixture of decaying
exponentials (`memory`). The past then enters the future through a few dozen numbers, and
filtering costs the same at every step:

- `pieces` integrates a linear equation over one interval against those exponentials;
- `transitions` does so for every step of a data set;
- `even` filters complete, equally spaced data, and `kalman` everything else;
- `linear` gives a linear model's likelihood and draws, and `factor` those of the bare noise.
"""

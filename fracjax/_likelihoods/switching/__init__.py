"""The likelihood of a linear model whose regime follows a hidden Markov chain.

A segment's noise is independent of the past. The law of a step therefore depends on the segment's
parameters and on how many earlier steps the segment has, and on nothing else. With those two as
the hidden state, the model is a hidden Markov model.

- `shocks` takes from each observation what the one before it predicts.
- `lattice` predicts each shock from the last 0, 1, 2, … shocks.
- `chain` holds the Markov chain and the forward recursion that sums over its paths.
- `likelihood` puts the three together, and `decoding` says where the regimes were.
- `simulation` draws new paths and continues observed ones.
- `quadrature` integrates over a segment's random parameters, and `resolution` chooses its size.
- `starts` and `fitting` find the maximum, and `estimator` is what the rest of the package calls.
"""

"""From data to estimates, for any objective. It works on many data sets; `fit` is a batch of one.

"Sets" are the data sets of a batch, and "rows" the times within one.

- `objective` is what a likelihood must provide, and `options` are the user's settings.
- `driver` is the pure `init` and `step` of a maximisation. It is made of `scoring` (one iteration,
  with `scaling` and `optimizers`) and `rivals` (a second maximum), and set by `controls`.
- Three loops run it: `run` in Python, `blocks` on the device for large batches, and `task` under a
  user's trace, where `implicit` gives the estimate's derivative.
- `usability` checks the data, and `start` gives starting values. `conclusion` and `diagnosis` turn
  the last state into an `outcome`, which is arrays with a `status`.
- `problem` holds concrete data sets, and `launch` runs programs over them within the memory.
  `maximum` maximises a deterministic likelihood and gives `solutions`, which make the sentences.
  `search` has the single stages, and `stochastic` is Robbins-Monro.

A stage returns one estimate for each data set, and never raises for the fault of a single one.
"""

"""The pseudo-likelihood of Chronopoulou and Tindel, and its densities by Monte Carlo.

The objective is the paper's (5), Σᵢ log f(tᵢ, yᵢ), where f(t, ·) is the density of the solution at
the one time t. Its gradient is Σᵢ Vᵢ / Wᵢ, where Wᵢ = f(tᵢ, yᵢ) and Vᵢ = ∇Wᵢ are expectations over
simulated paths: (25) and (26). Numbers in brackets are the equations of *On inference for
fractional differential equations*. The method "pairwise" takes the densities of neighbouring pairs.

`published` estimates W and V as the paper does. The default has the same mean, with less variance.
It writes the noise's increments as b = L ξ, for independent normals ξ, and for each observation
holds all of ξ fixed but for m coordinates z within a window of time before it. The state is then a
map F(z), and

    f(y) = E[φ(z*) / det F′(z*)],   where F(z*) = y and φ is the standard normal density.

The method "conditional" averages that ratio. "malliavin" integrates by parts near z* instead.

| modules | what they do |
|---|---|
| `scales`, `plan`, `effort` | choose the time steps, the window and the number of paths |
| `histories`, `damping` | simulate the paths up to each window |
| `endpoint`, `weights`, `pathwise` | solve F(z) = y, and weigh each path |
| `densities`, `averages`, `published` | average the weights over blocks of paths |
| `objective`, `fitting`, `traced` | maximise the objective, in Python or as one program |
| `sandwich`, `two_stage` | give the standard errors |
| `score`, `faults`, `estimator` | what the rest of the package calls |
"""

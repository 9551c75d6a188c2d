"""Densities of the solution at single times and at pairs of times, by Monte Carlo.

The noise is b = L ξ for independent normals ξ. For each observation, all of ξ is drawn and held
except for m coordinates z, along which the solution responds most within a window of time before
the observation. A root search finds the z at which the path meets the observation. The method
"conditional" weighs the path by the density of that z; "malliavin" simulates the path near it and
integrates by parts.

- `scales` reads a model's time scales, and `plan` turns them and the options into a `PseudoPlan`;
- `histories` lays out the steps and the noise that lead to each observation;
- `damping` keeps their derivatives in the parameters bounded;
- `legs` chooses the directions z and searches for the root, and `weights` weighs the paths;
- `estimate` averages over blocks of paths, and `printed` does so as the paper prints it;
- `objective`, `fitting`, `sandwich` and `score` use the estimate, and `likelihood` is what the rest
  of the package calls.
"""

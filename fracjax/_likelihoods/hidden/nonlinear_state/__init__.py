"""A nonlinear state that is seen with noise or through a law, by importance sampling.

- `steps` splits each interval into drifts and kicks of noise, and linearises them and the rows.
- `guide` is a Gaussian filter that linearises as it goes. It leads the search and gives residuals.
- `control` steers the noise toward the data under a linearised model, and `proposal` finds that
  model about the smoothed path.
- `sampling` runs the true model under that control, and `weighted` makes a likelihood of the draws.
- `fitting` chooses the grid and climbs, and `averaging` lowers the Monte Carlo error.
- `paths` smooths and forecasts.
- `likelihood` is what the rest of the package calls.
"""

"""Pictures of fits, forecasts and densities, drawn from plain arrays.

Results import this package when they are first plotted, so `import fracjax` loads no matplotlib.
"""

from fracjax._plots.density import plot_density
from fracjax._plots.fit import FitPicture, figure_size, name_axes, plot_fit
from fracjax._plots.forecast import plot_forecast
from fracjax._plots.posterior import plot_posterior
from fracjax._plots.smoothed import plot_smoothed

__all__ = [
    "FitPicture",
    "figure_size",
    "name_axes",
    "plot_density",
    "plot_fit",
    "plot_forecast",
    "plot_posterior",
    "plot_smoothed",
]

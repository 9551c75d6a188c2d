"""Progress bars on standard error."""

import sys
from importlib.util import find_spec

# Without ipywidgets, importing tqdm.auto in a notebook prints a warning.
if find_spec("ipywidgets"):
    from tqdm.auto import tqdm
else:
    from tqdm import tqdm


def progress_bar(progress: bool | None, unit: str, total: int | None = None) -> tqdm:
    """A bar. By default it shows in a terminal or a notebook, once a second has passed."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched if progress is None else progress
    delay = 1.0 if progress is None else 0.0
    return tqdm(total=total, unit=f" {unit}", disable=not shown, delay=delay, leave=False)

"""What every layer needs: errors, limits, precision, devices, compilation and small matrices."""

import time

IMPORTED = time.time()
"""A source file that changed after this moment may differ from the code that is running."""

"""saspt on a table of tracks in µm. It prints its CPU time and its mean D above 1 µm²/s.

Usage: python _saspt.py FILE.csv FRAME_SECONDS
"""

import json
import sys
import time

import numpy as np
import pandas as pd
from saspt import RBME, StateArray


def main() -> None:
    tracks, start = pd.read_csv(sys.argv[1]), time.process_time()
    array = StateArray.from_detections(
        tracks, likelihood_type=RBME, pixel_size_um=1.0, frame_interval=float(sys.argv[2])
    )
    occupations = array.posterior_occs.sum(axis=1)
    seconds, fast = time.process_time() - start, array.likelihood.diff_coefs > 1
    mean = np.average(array.likelihood.diff_coefs[fast], weights=occupations[fast])
    print(json.dumps({"seconds": seconds, "fast D": mean}))


if __name__ == "__main__":
    main()

"""Fractional noise: exact draws, and its memory as a sum of exponentials."""

"""What every layer needs: errors, limits, precision, devices, compilation and small matrices."""

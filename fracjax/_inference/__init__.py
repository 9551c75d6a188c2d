"""What follows an estimate: intervals, robust errors, residual tests and warnings."""

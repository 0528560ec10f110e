"""From surfaces to beta, the number of components, and the calibration of intervals."""

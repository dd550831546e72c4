"""Pure functions on arrays: moments, orthonormal bases, Ritz pairs and their ranking."""

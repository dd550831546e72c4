"""Predictors, their blend at each horizon, and the bands of their errors."""

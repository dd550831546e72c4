"""Fitting predictors on a trained network, and choosing among them by held-out free runs."""

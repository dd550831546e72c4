"""Attractors and basins of published systems, against long simulations. docs/attractors.md has the figures."""

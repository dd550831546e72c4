"""Accuracy, time and memory of koopower's solvers beside its peers. docs/benchmarks.md gives the method."""

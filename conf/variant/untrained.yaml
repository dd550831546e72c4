# @package _global_
# The baseline: a Ritz step on the random features that training starts from.
iterations: 0

# @package _global_
# The solver with this aid turned on.
solver:
  steering: true

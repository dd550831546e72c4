# @package _global_
# The power iteration alone, whatever the solver would add.
solver:
  smooth_start: false
  focused_start: false
  lookahead: 0
  steering: false
  polishing: false
  linear_model: false
  jacobian: false

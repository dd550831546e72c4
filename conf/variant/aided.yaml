# @package _global_
# Every aid, as solver=fast has them.
solver:
  smooth_start: true
  focused_start: true
  lookahead: 16
  steering: true
  polishing: true
  linear_model: true
  jacobian: true

# @package _global_
# Sharper basins, from more simulation. Following each state for three steps also covers the region outside the
# box, where a sixth of the successors land.
defaults:
  - override /system: duffing
  - override /solver: fast

N: 400000
epochs: 300
system:
  rollout: 3
solver:  # so many pairs reward small gains
  patience: 6
  progress: 0.005

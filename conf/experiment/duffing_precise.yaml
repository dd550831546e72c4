# @package _global_
# Sharper basins. Looking twice as far ahead also settles the few states that linger near the saddle.
defaults:
  - override /system: duffing
  - override /solver: fast

solver:
  lookahead: 32

# @package _global_
# A sharper eigenfunction. Looking twice as far ahead also settles the few states that linger near the saddle.
defaults:
  - override /system: duffing
  - override /solver: fast

solver:
  lookahead: 32

# @package _global_
# The experiment of Berger and Jungers, with their algorithm and settings.
defaults:
  - override /system: tanh
  - override /solver: paper

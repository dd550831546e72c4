# @package _global_
# A sweep: how the error grows as more modes share one network.
defaults:
  - override /system: tanh

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      m: 2,3,4,5
      seed: 0,1,2

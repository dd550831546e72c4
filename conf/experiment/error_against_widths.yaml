# @package _global_
# A sweep: how the error falls as the network widens.
defaults:
  - override /system: van_der_pol

N: 2000
iterations: 20

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      widths: "[8,8],[16,16],[32,32],[64,64]"
      seed: 0,1,2

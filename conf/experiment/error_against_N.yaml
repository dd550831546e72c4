# @package _global_
# A sweep: how the error falls with the number of pairs, for a narrow network and a wide one.
defaults:
  - override /system: van_der_pol

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      N: 100,300,1000,3000,10000
      widths: "[16,16],[64,64]"
      seed: 0,1,2

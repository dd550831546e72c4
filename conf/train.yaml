defaults:
  - _self_
  - system: duffing
  - solver: adamw
  - network: default
  - logger: tensorboard
  - callbacks: none
  - experiment: null
  - variant: null
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

m: null  # modes, the constant included, or auto; null takes the system's
N: null  # training pairs of a simulator; null takes the system's
widths: null  # hidden widths; null takes the solver's, or else the system's, or else solver.default_widths
seed: 0
iterations: 50  # most power iterations; 0 gives the untrained baseline
epochs: null  # optimiser steps in each fit; null takes the solver's
which: largest  # or slowest, or share
reversible: false  # true assumes detailed balance, as in molecular dynamics
resume: null  # a run folder to continue

# Add any argument of Lightning's Trainer that the loop does not own, as in +trainer.gradient_clip_val=1.0.
trainer:
  accelerator: cpu
  devices: 1
  num_nodes: 1
  precision: 32-true
  threads: null  # for each process; null shares out the cores

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: outputs/sweep_${now:%Y-%m-%d_%H-%M-%S_%f}
    subdir: ${hydra.job.num}
  # koopower writes .hydra/ itself, once it knows that it would overwrite nothing.
  output_subdir: null
  job:
    name: train
    chdir: false
  callbacks:
    sweep:
      _target_: koopower.cli.sweep.SweepCallback
  help:
    app_name: koopower train

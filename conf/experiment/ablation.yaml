# @package _global_
# A sweep: what training, the QR refit and each aid are worth. A focused start needs eight variables, so is left out.
N: 2000
iterations: 20

hydra:
  mode: MULTIRUN
  sweeper:
    params:
      system: duffing,tanh,van_der_pol
      variant: untrained,no_qr_refit,plain,smooth_start,lookahead,polishing,linear_model,jacobian,aided
      seed: 0,1,2

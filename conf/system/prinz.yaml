# dX = -V'(X) dt + sqrt(2) dW, with four wells
name: prinz
m: 4
N: 100000
widths: [32, 32]
rollout: 1
sampling: auto
budget: null
verify: 0
dt: 0.02
integration_step: 0.0002

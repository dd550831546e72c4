# dX = -X dt + sqrt(0.5) dW
name: ornstein_uhlenbeck
m: 3
N: 10000
widths: [16, 16]
rollout: 1
sampling: auto
budget: null
verify: 0
dt: 0.5

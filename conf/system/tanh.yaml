# x+ = 0.9 tanh x
name: tanh
m: 3
N: 2500
widths: [8, 8]
rollout: 1
sampling: auto
budget: null
verify: 0
mean: [0.0]
std: 1.0

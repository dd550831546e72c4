# x'' = -0.5 x' + x - x^3
name: duffing
m: 2
N: 10000
widths: null
rollout: 1
sampling: auto
budget: null
verify: 0
dt: 1.0
integration_step: 0.01
box: [[-4, 4], [-4, 4]]

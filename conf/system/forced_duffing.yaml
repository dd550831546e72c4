# x'' = -0.5 x' + x - x^3 + u
name: forced_duffing
m: 2
N: 10000
widths: null
rollout: 1
sampling: auto
budget: null
verify: 0
dt: 0.1
integration_step: 0.01
box: [[-2, 2], [-2, 2]]
input_box: [[-1, 1]]
reference_input: null

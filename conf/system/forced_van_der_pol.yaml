# x' = 2 y, y' = -0.8 x + 2 y - 10 x^2 y - u
name: forced_van_der_pol
m: 3
N: 10000
widths: null
rollout: 1
sampling: auto
budget: null
verify: 0
dt: 0.01
integration_step: 0.01
box: [[-1, 1], [-1, 1]]
input_box: [[-1, 1]]
reference_input: null

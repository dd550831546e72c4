# theta'' = 15 sin(theta) + 3 u, upright at 0
name: pendulum
m: 2
N: 10000
widths: null
rollout: 1
sampling: auto
budget: null
verify: 0
dt: 0.05
integration_step: 0.01
box: [[-3.141592653589793, 3.141592653589793], [-8, 8]]
input_box: [[-2, 2]]
reference_input: null

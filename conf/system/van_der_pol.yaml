# x'' = (1 - x^2) x' - x
name: van_der_pol
m: 5
N: 10000
widths: null
rollout: 1
sampling: auto
budget: null
verify: 0
dt: 0.5
integration_step: 0.01
box: [[-3, 3], [-3, 3]]

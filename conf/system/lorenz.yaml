# The Lorenz equations. States start in the box and settle on the attractor before they are sampled
name: lorenz
m: 5
N: 10000
widths: null
rollout: 1
sampling: auto
budget: null
verify: 0
dt: 0.25
integration_step: 0.01
box: [[-15, 15], [-20, 20], [5, 40]]

# The Duffing oscillator, seen only through random sine features
name: duffing_sines
m: 2
N: 10000
widths: null
rollout: 1
sampling: auto
budget: null
verify: 0
features: 100
dt: 1.0
integration_step: 0.01
box: [[-2, 2], [-2, 2]]

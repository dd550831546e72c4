# x+ = 0.9 x, y+ = 0.8 y - 0.01 x^2
name: slow_manifold
m: 4
N: 2500
widths: [16, 16]
rollout: 1
sampling: auto
budget: null
verify: 0
box: [[-1, 1], [-1, 1]]

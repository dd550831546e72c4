# x+ = Ax. This A has the eigenvalues 0.6 +- 0.5i
name: linear
m: 3
N: 2500
widths: [16, 16]
rollout: 1
sampling: auto
budget: null
verify: 0
matrix: [[0.6, -0.5], [0.5, 0.6]]
std: 1.0

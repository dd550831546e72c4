# A planar flow with three attractors
name: three_wells
m: 3
N: 10000
widths: null
rollout: 1
sampling: auto
budget: null
verify: 0
dt: 1.0
integration_step: 0.02
box: [[-1.5, 1.5], [-1.5, 1.5]]

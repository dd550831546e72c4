# x+ = (4 x (1 - x) + noise) mod 1
name: noisy_logistic
m: 3
N: 16385
widths: [32, 32]
rollout: 1
sampling: auto
budget: null
verify: 0

# Full-batch AdamW on a shared trunk, with an exact QR refit.
name: adamw
network: trunk
optimizer: adamw
epochs: 800
learning_rate: 0.05
betas: [0.97, 0.99]
decay: 0.87
anneal: 1.0
activations: [tanh]
gain: 1.5
ridge: auto
search_ridge: 1.0e-3
guards: 2
guard_decay: 0.7
lookahead: 16
patience: 4
persistence: 5
progress: 0.08
tolerance: 3.0e-4

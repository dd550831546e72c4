# The power iteration and nothing else: full-batch AdamW on a shared trunk, with an exact QR refit.
name: adamw
network: trunk
optimizer: adamw
epochs: 800
learning_rate: 0.02
betas: [0.97, 0.99]
decay: 0.89
anneal: 1.0
default_widths: [32, 32, 32, 32]  # cheaper than the paper's two layers of 64, and sharper at edges
activations: [silu, tanh]
gain: 1.5
ridge: auto
search_ridge: 1.0e-3
qr_refit: true
guards: 2
guard_decay: 0.7
patience: 3
persistence: 3
progress: 0.1
tolerance: 3.0e-4

# The aids, which do the iteration's job by other means. variant=aided turns them all on.
smooth_start: false
focused_start: false
lookahead: 0
steering: false
polishing: false
linear_model: false
jacobian: false

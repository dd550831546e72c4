# Short minibatch fits with SOAP on a deeper trunk, and every aid.
name: fast
network: trunk
optimizer: soap
widths: auto
epochs: 150
batch_size: 512
learning_rate: 0.02
betas: [0.95, 0.99]
decay: 0.93
anneal: 1.0
ramp: 6
activations: [silu, tanh]
gain: 1.5
ridge: auto
search_ridge: 1.0e-3
qr_refit: true
guards: 2
guard_decay: 0.85
patience: 2
persistence: 5
progress: 0.025
tolerance: 3.0e-5

# The aids, which do the iteration's job by other means. variant=plain turns them all off.
smooth_start: true
focused_start: true
lookahead: 16
steering: true
polishing: true
linear_model: true
jacobian: true

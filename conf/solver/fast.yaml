# Short minibatch fits with SOAP on a deeper trunk.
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
guards: 2
guard_decay: 0.85
lookahead: 16
patience: 2
persistence: 5
progress: 0.025
tolerance: 3.0e-5

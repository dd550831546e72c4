# Algorithm 2 of Berger and Jungers as printed: m complex-valued networks, a QR refit by gradient descent,
# and every iteration run.
name: paper
network: separate
optimizer: adamw
epochs: 800
learning_rate: 0.001
default_widths: [64, 64]
activations: [tanh]
qr_refit: true

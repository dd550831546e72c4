# Algorithm 2 of Berger and Jungers as printed: m complex-valued networks, a QR refit by gradient descent,
# and every iteration run.
name: paper
network: separate
optimizer: adamw
epochs: 800
learning_rate: 0.001
activations: [tanh]

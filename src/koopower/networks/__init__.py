"""Torch modules: the encoder of states, the shared trunk, separate networks, the polynomial dictionary."""

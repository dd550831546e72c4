"""Torch modules: the encoder of states, and the networks that map encoded states to features."""

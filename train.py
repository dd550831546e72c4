"""Train Koopman modes: `python train.py system=duffing`."""

from koopower.cli import train

if __name__ == "__main__":
    train()

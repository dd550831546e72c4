"""From a trained network to eigenpairs, each with its error and its verdict."""

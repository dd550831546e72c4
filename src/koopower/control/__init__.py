"""Controllers on a fitted model. Nothing here imports Lightning."""

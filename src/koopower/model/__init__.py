"""The fitted model and its file format. Nothing here imports Lightning, Hydra or matplotlib."""

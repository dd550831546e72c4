"""What follows from the modes: basins, metastable sets, their kinetics, and stability."""

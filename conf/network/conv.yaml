# Convolutions as the shared trunk, for states that have a shape. The widths are those of the dense layers after them.
name: conv

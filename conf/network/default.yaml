# The solver's own network, of the given widths.
name: default

# The paper's baseline: extended DMD on all monomials up to a degree.
name: edmd
network: polynomial
degree: 3

# A recording. docs/data.md explains each key.
name: file
m: 5
widths: [32, 32]
path: null
successors_path: null
topology: null  # makes path a molecular trajectory
features: null  # of a molecule: null is torsions; or distances
key: null
columns: null
inputs: null
reference_input: null
time_column: null  # none ignores any
time_axis: null
trajectory_axis: null
missing: null
trajectory_column: null
dt: null
lag: 1
delays: null  # null is 1 for a complete state, and otherwise auto
stride: null  # null is 1, unless it is chosen with the delays
trend: auto  # or none
rank: auto  # principal components to compress a wide state to, or none
time_range: null
time_unit: null
periodic: null
angle_unit: null
separator: null
decimal: null
encoding: null
date_format: null

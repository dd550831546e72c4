# Your own simulator. Each function is file.py:function or package.module:function
name: custom
m: 3
N: 10000
widths: null
rollout: 1
sampling: auto  # or uniform, or adaptive
budget: null  # the most calls of the simulator, from which N then follows
verify: 0  # fresh states to follow to their end, for a bound on the wrong labels
map: null
vector_field: null
drift: null
diffusion: null
vectorized: true
dt: null
integration_step: auto  # chosen by its error, or a number
box: null
mean: null
std: 1.0
sampler: null
columns: null
periodic: null  # the columns that are angles, in radians
input_box: null  # with it, each function takes (states, inputs)
inputs: null
reference_input: null

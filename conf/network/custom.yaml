# Your own module as the shared trunk.
name: custom
factory: null  # file.py:function or package.module:function; function(n_inputs) returns a torch.nn.Module

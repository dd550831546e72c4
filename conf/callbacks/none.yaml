# Add any Lightning callback with +callbacks.mine._target_=my_package.MyCallback, and its arguments beside that.
{}

# Curves, figures and hyperparameters, in the run's tensorboard/. For any other logger, give logger._target_.
kind: tensorboard

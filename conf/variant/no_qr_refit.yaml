# @package _global_
# Power steps that nothing keeps apart.
solver:
  qr_refit: false

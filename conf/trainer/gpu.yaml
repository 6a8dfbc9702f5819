defaults:
  - default

# Not "gpu", which may choose Apple's MPS: that has no float64.
accelerator: cuda

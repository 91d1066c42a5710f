# Gaussian blur and Gaussian noise.
simulate: true
blur:
  type: gaussian
  sigma: 1.6
noise: 1%
seed: 0

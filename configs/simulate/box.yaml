# A square average and Gaussian noise.
simulate: true
blur:
  type: box
  size: 5
noise: 1%
seed: 0

# Straight motion and Gaussian noise.
simulate: true
blur:
  type: motion
  length: 15
  angle: 30
noise: 1%
seed: 0

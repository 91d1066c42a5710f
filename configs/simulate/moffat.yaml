# Atmospheric seeing and Gaussian noise.
simulate: true
blur:
  type: moffat
  fwhm: 4
  beta: 2.5
noise: 0.5%
seed: 0

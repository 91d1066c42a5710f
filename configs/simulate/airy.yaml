# Diffraction and Gaussian noise.
simulate: true
blur:
  type: airy
  fwhm: 3
noise: 0.5%
seed: 0

# A fluorescence z-stack. Copy this file, and put in your own optics.
blur:
  type: widefield   # or confocal
  prefer: file      # the values below count only where the file states none
  na: 1.4
  wavelength: 520   # of the emission, in nm
  pixel: 0.065      # in micrometres
  step: 0.2         # between slices, in micrometres
noise: poisson
depth: float

# A fluorescence z-stack. Whatever an OME or ImageJ file states can be left out.
blur:
  type: widefield   # or confocal
  na: 1.4
  wavelength: 520   # of the emission, in nm
  index: 1.515      # of the immersion medium
  pixel: 0.065      # in micrometres
  step: 0.2         # between slices, in micrometres
noise: poisson
depth: float

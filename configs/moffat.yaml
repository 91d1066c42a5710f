# Atmospheric seeing: a core with wide wings.
blur:
  type: moffat
  fwhm: 4      # a star's full width at half maximum, in pixels
  beta: 2.5    # lower values have wider wings
noise: auto

# General softness. FWHM = 2.355 sigma.
# Too large a sigma gives halos, and too small a one only leaves some softness: start low.
blur:
  type: gaussian
  sigma: 1.6
  # ratio: 0.7   # elliptical: the second axis over the first
  # angle: 30    # of the first axis, anticlockwise from the x axis
noise: auto

# Diffraction by a round aperture.
# fwhm in pixels = 1.03 * wavelength * f-number / pixel pitch.
blur:
  type: airy
  fwhm: 3
noise: auto

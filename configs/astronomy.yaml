# A star field. Stars become round and narrow, and keep their flux.
blur: stars        # for each colour, and over the field where it changes
noise: poisson     # gain and read noise from the FITS header, or else from the data
method: auto       # stellar; rl also sharpens nebulae
star_width: auto   # or a FWHM in pixels
background: auto   # or the sky level, in the file's units
depth: float       # sharpened stars outgrow 16 bits

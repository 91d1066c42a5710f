# A star field. Flux is kept, and nothing falls far below the sky.
blur: stars        # stars:grid=3 measures a PSF in each ninth of the frame
noise: poisson     # gain and read noise from the FITS header, or else from the data
method: rl
background: auto   # or the sky level, in the file's units
depth: float       # sharpened stars outgrow 16 bits

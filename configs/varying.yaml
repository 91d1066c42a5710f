# A lens that is softer in the corners.
blur:
  type: gaussian
  sigma: 1     # at the centre
  corner: 2    # in the corners
# For measured PSFs, give rows of cells instead:
# blur:
#   type: grid
#   cells:
#     - [{psf: top_left.tif}, {psf: top_right.tif}]
#     - [{psf: bottom_left.tif}, {psf: bottom_right.tif}]

# Averaging over a square, as binning or a wide detector does.
blur:
  type: box
  size: 5
noise: auto

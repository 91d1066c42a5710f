# Movement in a straight line. A small highlight shows the streak.
# Write `blur: motion` alone to have both values estimated, or `blur: shake` for a curved path.
blur:
  type: motion
  length: 15   # pixels
  angle: 30    # degrees, anticlockwise from the x axis
noise: auto

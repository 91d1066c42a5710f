# Night scenes and other photographs with clipped lamps.
light: linear    # undo the sRGB curve: light adds up before the camera applies it
strength: 0.8    # a little smoother, because clipping hides how bright the lamps were

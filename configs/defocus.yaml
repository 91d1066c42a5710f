# A lens that was out of focus: each point became a disk.
# A small highlight shows the disk; its radius is half its width in pixels.
# Write `blur: defocus` alone to have the radius estimated.
blur:
  type: out-of-focus
  radius: 3
noise: auto   # or 2.55 (in the file's units), 1%, 40dB

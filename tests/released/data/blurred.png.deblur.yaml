version: 1
blur: defocus:radius=2.5
noise: 2.0
boundary: unknown
reference: sharp.png

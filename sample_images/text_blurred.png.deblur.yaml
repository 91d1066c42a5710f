version: 1
blur: defocus:radius=5
noise: 1.275
boundary: unknown
reference: text.png

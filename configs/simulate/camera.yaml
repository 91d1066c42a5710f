# Defocus in linear light, as a lens makes it.
simulate: true
blur: defocus:radius=4
light: linear
noise: 0.5%
seed: 0

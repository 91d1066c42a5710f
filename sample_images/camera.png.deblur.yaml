version: 1
simulate: true
blur: defocus:radius=3
noise: 1%

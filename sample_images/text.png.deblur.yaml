version: 1
simulate: true
blur: defocus:radius=5
noise: 0.5%

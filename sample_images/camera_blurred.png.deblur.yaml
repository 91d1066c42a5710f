version: 1
blur: defocus:radius=3
noise: 2.55
boundary: unknown
reference: camera.png

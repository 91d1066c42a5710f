version: 1
blur: defocus:radius=2.49
program: 0.1.0

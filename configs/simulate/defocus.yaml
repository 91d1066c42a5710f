# Blur a sharp picture with an out-of-focus disk, add Gaussian noise, restore it and score it.
simulate: true
blur:
  type: out-of-focus
  radius: 3
noise: 1%   # of full scale; or 2.55, relative:0.05, 40dB
seed: 0

# Morigi, Plemmons, Reichel and Sgallari (2011): h(v) = 1 / (1 + v'inv(C)v), C = [[s^2, 0.09], [0.09, s^2]],
# with s = 1 on the left half and 5 on the right. That is a Moffat blur with beta 1, along a diagonal.
simulate: true
quantize: false   # the data are neither rounded nor clipped
blur:
  type: grid
  layout: regions
  cells:
    - - {type: moffat, beta: 1, fwhm: 2.08806, ratio: 0.913708, angle: 135, size: 13}
      - {type: moffat, beta: 1, fwhm: 10.01798, ratio: 0.996406, angle: 135, size: 13}
boundary: zero
noise: relative:0.05
methods: [multilevel, hybrid]

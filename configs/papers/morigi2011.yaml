# Morigi, Plemmons, Reichel and Sgallari (2011): the 256x256 satellite, Gaussian blur of band 9.
simulate: true
quantize: false   # the data are neither rounded nor clipped
blur: gaussian:sigma=7,size=17
boundary: zero
noise: relative:0.05
methods:
  - {method: multilevel, label: multilevel-1, set: {levels: 1}}
  - {method: multilevel, label: multilevel-2, set: {levels: 2}}
  - {method: multilevel, label: multilevel-3, set: {levels: 3}}
  - {method: hybrid, label: hybrid-1, set: {levels: 1}}
  - {method: hybrid, label: hybrid-2, set: {levels: 2}}
  - {method: hybrid, label: hybrid-3, set: {levels: 3}}

# Wang and Ma (2009): a 256x256 picture, Gaussian blur of band 5, noise level 0.01.
simulate: true
quantize: false   # the data are neither rounded nor clipped
blur: gaussian:sigma=0.7,size=9
boundary: zero
noise: relative:0.01
bounds: 0,inf
methods:
  - {method: subspace, set: {overshoot: 0}}
  - pbb

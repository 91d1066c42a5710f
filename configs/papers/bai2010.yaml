# Bai, Huang, Ng and Yang (2010): the 7x7 Gaussian exp(-2(i/3)^2 - 2(j/3)^2), on a cameraman picture.
# The paper gives neither beta (lambda here) nor a boundary rule.
simulate: true
quantize: false   # the data are neither rounded nor clipped
blur: gaussian:sigma=1.5,size=7
boundary: reflect
noise: 0.5%
lambda: 5e-4
methods:
  - {method: hq, label: hq-1}
  - {method: hq, label: hq-1-unpreconditioned, set: {precondition: false}}
  - {method: hq, label: hq-2, set: {potential: 2}}
  - {method: hq, label: hq-3, set: {potential: 3}}
  - {method: hq, label: hq-4, set: {potential: 4}}

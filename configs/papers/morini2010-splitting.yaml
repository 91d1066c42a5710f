# Morini, Porcelli and Chan (2010), their problem (30): the penalty is the distance from the data.
#   --noise 1 --lambda 0.03    --noise 2 --lambda 0.06    --noise 3 --lambda 0.09
simulate: true
quantize: false   # the data are neither rounded nor clipped
blur: defocus:radius=3,edge=hard
boundary: reflect
noise: 1
lambda: 0.03
draws: 3
methods:
  - {method: projection, set: {penalty: identity, towards: data}}
  - {method: rn, set: {penalty: identity, towards: data}}
  - {method: tv-split, lambda: auto}

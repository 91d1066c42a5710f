# Morini, Porcelli and Chan (2010): the 256x256 satellite, out of focus.
# The paper does not print its lambdas. These reproduce its table:
#   --noise 1 --lambda 0.02    --noise 2 --lambda 0.03    --noise 3 --lambda 0.05
simulate: true
quantize: false   # the data are neither rounded nor clipped
blur: defocus:radius=3,edge=hard
boundary: reflect
noise: 1
lambda: 0.02
draws: 3
methods: [projection, in, rn]

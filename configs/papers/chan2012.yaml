# Chan, Tao and Yuan (2012): the 256x256 satellite under a 5x5 average. They use --noise 3, 5 and 7.
simulate: true
quantize: false   # the data are neither rounded nor clipped
blur: box:size=5
boundary: periodic
noise: 3
lambda: 0.1
methods: [projection, admm1, admm2, as, rn]

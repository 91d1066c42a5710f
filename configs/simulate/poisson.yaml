# Photon noise: 2 electrons for each unit of the file, and 3 of read noise.
simulate: true
blur: gaussian:sigma=1.6
noise: poisson:gain=2,read=3
seed: 0

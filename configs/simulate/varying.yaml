# A blur that grows from the centre to the corners.
simulate: true
blur: gaussian:sigma=1,corner=2
noise: 0.2%
seed: 0

version: 1
psf: psf.csv
noise: 2
doubt: 0.2
method: rn
lambda: 0.05
bounds: [0, inf]
set: {cg-tolerance: 0.01}

version: 1
simulate: true
blur: moffat:fwhm=4,beta=2.5
noise: poisson:gain=2,read=3

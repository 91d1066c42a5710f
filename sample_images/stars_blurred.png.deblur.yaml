version: 1
blur: moffat:fwhm=4,beta=2.5
noise: poisson:gain=2,read=3,offset=0
boundary: unknown
reference: stars.png

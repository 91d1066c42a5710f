# A widefield microscope, for a sharp z-stack.
simulate: true
blur: widefield:na=1.4,wavelength=520,index=1.515,pixel=0.1,step=0.25
noise: poisson:gain=1,read=2
seed: 0

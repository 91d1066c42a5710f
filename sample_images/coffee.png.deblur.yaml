version: 1
simulate: true
blur: motion:length=15,angle=30
noise: 0.5%

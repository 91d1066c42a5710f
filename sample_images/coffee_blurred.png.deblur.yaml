version: 1
blur: motion:length=15,angle=30
noise: 1.275
boundary: unknown
reference: coffee.png

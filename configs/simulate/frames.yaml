# Two exposures of one sharp picture, moved at right angles.
simulate: true
frames: true
blur: ["motion:length=15,angle=0", "motion:length=15,angle=90"]
noise: 1%
seed: 0

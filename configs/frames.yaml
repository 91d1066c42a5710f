# Several exposures of one scene, solved together:
#   deblur restore a.png b.png --config frames -o scene.png
frames: true
blur: auto   # estimated for each frame; or a list, with one blur for each

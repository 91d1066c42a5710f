# A hand-held camera: the path is estimated from the picture.
blur: shake      # or shake:size=65, for a path of up to 65 pixels
light: auto      # camera files are restored in linear light

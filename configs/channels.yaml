# A blur for each colour: red, green, blue.
blur:
  type: channels
  cells: ["gaussian:sigma=1.6", "gaussian:sigma=1.1", "gaussian:sigma=1.9"]

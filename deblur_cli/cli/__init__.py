"""The commands. No numerics: NumPy loads only once there is work to do."""

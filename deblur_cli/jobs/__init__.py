"""From paths to finished files: inputs, outputs, configs, sidecars and batches."""

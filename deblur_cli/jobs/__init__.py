"""From paths to finished files: inputs, outputs, configs, sidecars and batches.

`planning.py` turns a command line into jobs, and `batch.py` runs them. Each job is run by `attempt.py`: its
files are opened (`opening.py`), its command does the work (`commands/`), and `ownership.py` says what the
results may replace.
"""

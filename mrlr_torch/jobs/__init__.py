"""Runs that involve files: settings, checkpoints and batches. Importing this needs no torch."""

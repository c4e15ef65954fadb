"""Runs that involve files: settings, results, comparisons and batches. Importing this needs no torch."""

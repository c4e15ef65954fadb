"""All that serves older releases: their import paths, checkpoints, receipts and unfinished searches."""

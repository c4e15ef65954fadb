"""The numerical side of a scan that is too large to solve at once. `jobs.large` has its files and workers."""

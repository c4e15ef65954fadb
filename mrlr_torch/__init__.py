"""Reconstruct moving objects from very few X-ray views a frame."""

__version__ = "0.1.0"

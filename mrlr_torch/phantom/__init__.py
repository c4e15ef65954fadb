"""Simulated scans: of random moving objects, or of a movie of your own."""

from mrlr_torch.phantom.bodies import Phantom
from mrlr_torch.phantom.scanner import scan_movie
from mrlr_torch.phantom.simulation import PhantomDataset, simulate

__all__ = ["Phantom", "PhantomDataset", "scan_movie", "simulate"]

"""When each voxel changes, fitted with each view at its own time.

The idea is that of DYRECT (Goethals et al., IEEE Transactions on Computational Imaging, 2025). Here the
events start from reconstructed frames, a voxel may have two, and the final frames are free to depart.
"""

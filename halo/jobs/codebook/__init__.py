"""`halo codebook`"""

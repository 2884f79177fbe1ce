"""`halo tolerance`"""

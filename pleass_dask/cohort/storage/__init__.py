"""Datasets in zarr: checked on the way in, and whole or absent on the way out."""

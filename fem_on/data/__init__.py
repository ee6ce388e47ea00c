"""Measurements from tables, rasters, NetCDF files and saved runs, placed on the domain and in time."""

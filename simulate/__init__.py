"""Time stepping, and the run as a Dataset and a netCDF file."""

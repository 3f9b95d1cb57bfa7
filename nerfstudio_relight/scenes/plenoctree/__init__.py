"""NeRF-SH fields, PlenOctrees, and the conversion from one to the other."""

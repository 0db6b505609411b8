"""Arrays, geometry, channels and samplers."""

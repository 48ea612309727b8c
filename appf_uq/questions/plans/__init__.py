"""What helps? Plans, outages, settings and flexible limits, each on common samples."""

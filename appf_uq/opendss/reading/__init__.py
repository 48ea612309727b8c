"""Takes a feeder out of a solved circuit, and checks it against OpenDSS."""

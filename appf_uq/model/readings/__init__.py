"""The law of a study's inputs, given what meters read."""

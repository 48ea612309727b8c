"""A feeder with uncertain inputs as a function, its starting states, and what a violation is."""

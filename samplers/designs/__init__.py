"""Where the samples lie, and what each weighs."""

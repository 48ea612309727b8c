"""The probability of a rare event, and the searches that lead to it."""

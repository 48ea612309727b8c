"""Which method gives the least error for its cost?"""

"""How likely is a violation, and where?"""

"""May this plant or load connect?"""

"""How much DER can a feeder take?"""

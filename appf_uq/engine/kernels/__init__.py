"""Compiled code. Each kernel works on a tile of samples, one per SIMD lane."""

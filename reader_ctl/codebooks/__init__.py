"""The codebook and its file, its prediction and its figures."""

"""The single-tag optimum, which bounds what any codebook can serve."""

"""An emulated LLRP reader."""

"""Network readers that speak LLRP, such as those of Impinj and Zebra."""

"""MagicRF M100 modules and their kin, such as the R200 and the YRM100."""

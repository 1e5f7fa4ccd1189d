"""Beams for one tag at a known place: joint design, zero forcing, reach and the bound."""

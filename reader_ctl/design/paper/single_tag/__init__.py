"""Beams for one tag at a known place: joint design, zero forcing and reach."""

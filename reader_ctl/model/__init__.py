"""The physics: scenario, geometry, channels, link budget and coverage. No I/O."""

"""Plain codebooks that an engineer would try first."""

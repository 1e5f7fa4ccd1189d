"""Virtual devices that speak the real wire protocols, in one simulated room."""

"""The likely cause of a difference between measurement and prediction."""

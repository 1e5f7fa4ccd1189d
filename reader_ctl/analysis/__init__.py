"""Measured against predicted: statistics, calibration, figures and the report."""

"""Analog Devices radios through pyadi-iio: a digital array that reads tags, and a user probe."""

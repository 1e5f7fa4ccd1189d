"""Radios through SoapySDR, such as a USRP: a digital array that reads tags, and a user probe."""

"""Gen2 and channel sounding on a software-defined radio."""

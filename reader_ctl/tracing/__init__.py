"""Ray-tracing a channel file with Sionna RT."""

"""Rig files, the local rig, its shutdown, and the checks of its drivers."""

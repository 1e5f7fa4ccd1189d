"""Device drivers, the simulator and the wire-level emulators of reader-ctl."""

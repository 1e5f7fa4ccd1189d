"""EPC Gen2: link timing, commands, waveforms and inventory logic. No I/O."""

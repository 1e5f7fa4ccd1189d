"""How this board is wired: the one file to edit. The numbers are a Raspberry Pi Pico's GPIOs."""

# The bus also takes its default input pin, 16 on a Pico's bus 0, which then can't be a latch.
SPI_BUS = 0
SPI_HZ = 1_000_000
CLOCK = 18
DATA = 19

# High closes the absorptive switch between the reader and the splitter. Fit a pull-down
# resistor, so that the switch is open while the controller is unpowered or restarting.
RF_ENABLE = 20

# Tied to ground at power-up, the firmware stays out of the way and leaves the REPL free.
SERVICE = 22

# The latch-enable pins of (phase shifter, attenuator), one pair per element from element 0.
LATCHES = ((0, 1), (2, 3), (4, 5), (6, 7))

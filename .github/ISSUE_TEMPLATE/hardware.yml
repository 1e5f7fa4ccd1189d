name: A radio or a reader doesn't work
description: Report a fault with a device, together with the bundle that lets us see it.
labels: [hardware]
body:
  - type: textarea
    id: bundle
    attributes:
      label: The self-test's bundle
      description: |
        Run `reader-ctl selftest SCENARIO --rig RIG --transmit -o bundle.zip`, and drop bundle.zip here.
        It is written even if the test fails or is interrupted. It holds no key or password,
        but it does hold your devices' addresses and serial numbers, and any EPCs that were read.
    validations:
      required: true
  - type: textarea
    id: bench
    attributes:
      label: The bench
      description: The devices and their firmware, the amplifiers, the antennas or cables, and the link to the host.
    validations:
      required: true
  - type: textarea
    id: failure
    attributes:
      label: What you ran, and what happened
      description: The command and all that it printed, with `--debug`. For an SDR, a few captures from `--record DIR` help too.
      render: console
    validations:
      required: true

"""The paper's methods: single tag, Benders and point targeting. They assume free space."""

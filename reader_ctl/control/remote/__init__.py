"""A rig on another host: the messages, the server and its client."""

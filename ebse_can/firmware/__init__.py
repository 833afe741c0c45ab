"""The node for microcontrollers. Its C is in `c/`, and only its constants are generated."""

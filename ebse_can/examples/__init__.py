"""The networks that commands know by name, and a nonlinear plant for one of them."""

"""One descent: the plain loop in `loop`, and the layers that make it fast beside it."""

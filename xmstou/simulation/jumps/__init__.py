"""The engine that draws jumps from a seed-addressed catalogue and paints them."""

"""Simple kriging from local neighbourhoods. Plain arrays go in, and plain arrays come out."""

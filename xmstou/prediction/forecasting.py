def forecast() -> None:
    """Soon."""

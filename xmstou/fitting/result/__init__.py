"""What a fit found: its interface, its file, its summary and its picture."""

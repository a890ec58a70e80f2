"""What a fit found: its interface, its file, its summary and its picture.

`assembly` makes a `Record` from an estimate, and the public `Fit` wraps it. `storage` writes and
reads a record, `report` puts it into words, and `plot` and `comparison` draw it. Whatever exists
only to apply a file of format 1 or 2 is in `older_formats`.
"""

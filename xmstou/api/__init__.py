"""The public verbs. Each checks its arguments, reads labels once, calls down, and labels once."""

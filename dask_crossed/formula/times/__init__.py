"""Dates, timestamps and durations: their text, their zones, and a formula's functions of them."""

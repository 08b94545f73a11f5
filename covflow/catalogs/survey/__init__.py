"""What describes a survey: its cosmology, footprint and n(z)."""

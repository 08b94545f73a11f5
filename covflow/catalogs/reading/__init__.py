"""From files to columns: the formats, small tables, and expressions of columns."""

"""Reading files, and checking and encoding the columns of a table."""

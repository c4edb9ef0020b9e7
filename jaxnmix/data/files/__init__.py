"""Text files and workbooks, as they come from the field."""

"""Files for people: self-contained pages, and tables for spreadsheets."""

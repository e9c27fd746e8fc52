"""What did the user pass? Arrays, tables and dates, read and checked."""

"""Channel estimation: least squares from the pilots, and planes fitted to the decoded data."""

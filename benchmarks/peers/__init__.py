"""Speed beside other packages."""

"""Who is strongest? Thousands of scalar random walks, tied together by games."""

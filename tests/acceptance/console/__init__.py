"""A package, so that these tests share one stack and one browser, which end with them."""

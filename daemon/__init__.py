"""Everything in iesd that touches the world: files, stores, the clock and the plant."""

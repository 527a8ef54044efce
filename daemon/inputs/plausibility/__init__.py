"""Whether a site and its series make sense: `doubts.doubts` for a window, `feeds.screened` for a store's."""

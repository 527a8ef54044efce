"""Fetches prices, weather and carbon intensity from web APIs into the database.

A feed is one `[feeds.<name>]` table of a site file, and a provider is the API that it calls. The stages:

1. `schedule` decides when a series is due, and tries its feeds in order until one reply is complete.
2. `fetch` runs one feed: it requests the values, checks them for gaps and writes them. `repairs` deals
   with placeholder zeros and omitted nights, and `bookmark` lets a fetch of history resume.
3. `providers/` has a file for each API, which builds the request and parses the reply. `provider` holds
   their interface and shared helpers.
4. `client` sends the HTTP requests, with timeouts, rate limits and a short-lived cache.
"""

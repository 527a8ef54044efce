"""Self-contained HTML pages. A report builds a `Page` of plain data, and `page.render` turns it into HTML.

- The parts of every page: `page` (with its template in `assets/`), `charts` and `colours`.
- The report of one plan: `plan`, with `plan_charts` and the carbon `ladder`.
- The operator's page: `status`, from a `site_view`. It has `notices`, each device `now`, its `upcoming`
  change, the `flow_diagram`, a `timeline` of what was `measured` beside the plan, and the `past`.
  `downloads` gives that plan as JSON and CSV.
- The other live pages: `fleet_page`, and `operate` with its `forms`.
- The ledger's statement: `statement`, with `statement_bill` and `statement_notes`. Both it and the
  operator's page show the `saving` to date.

The reports of backtests and studies are in `daemon.simulation.reports`.
"""

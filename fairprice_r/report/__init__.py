"""One self-contained HTML page of tables and charts, for audits and studies."""

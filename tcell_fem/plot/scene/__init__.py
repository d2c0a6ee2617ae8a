"""The 3D view: fields sampled on grids, packed into a page, and drawn there by plotly.js."""

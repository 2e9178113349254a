"""The HTML pages: `report.html` of a run, of classes and of scans; and those of `hits` and `inspect`.

`run_report` and `inspect_report` arrange a run's `Findings`, or a data set's views, into sections of
`Figure`s. `curves`, `shots` and `orientations` make those figures and word their captions. A figure holds
only data: charts, which `plotter` draws as SVG with Matplotlib, and pictures, which `slices` colours and
Pillow encodes. `pages` fills the Jinja2 templates, which escape all text, and embeds every drawing, so that a
page is one file that opens offline. The libraries are imported when a page is made, and not before.
"""

"""Reading observations from files as people save them, a line at a time.

`reader` joins the steps: `files` turns text, gzip or a workbook into lines, `layout` finds the
table in the first of them, and `numbers` and `labels` read its cells.
"""

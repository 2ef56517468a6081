"""From input files, however they were saved, to checked frames.

`files` finds them, or `frames` in memory. `delimited`, `workbook` and `frames` turn one into cells.
`header`, `cells` and `numbers` give the cells their meaning, and `table` joins those steps under
the file's entry in `file_layouts`. All report to one `Findings`, as `data.checks` then does.
"""

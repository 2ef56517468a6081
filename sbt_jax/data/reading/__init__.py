"""From input files, however they were saved, to checked frames.

`files` finds them. `text`, `delimited` and `workbook` turn one into cells, `header`, `cells` and
`numbers` give the cells their meaning, and `table` joins those steps under the file's entry in
`layouts`. `within`, `across` and `tags` check the frames. All report to one `Findings`.
"""

"""Tables in text files and workbooks: the positions of cells (`cell_table`), and data to fit (`observations`)."""

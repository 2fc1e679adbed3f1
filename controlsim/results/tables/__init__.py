"""The stages of `read_table`: a file becomes cells, the cells get a layout, and each column a type."""

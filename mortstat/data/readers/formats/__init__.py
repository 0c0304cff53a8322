"""The first step: from a file of any format to its sheets of cells, whatever those mean."""

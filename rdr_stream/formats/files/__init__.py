"""Files of readings as people save them, and files of results.

`reader.read_file` is the way in. It reads the whole file before it gives the first reading, so
that a doubt about the file ends in a refusal and never in half an answer.
"""

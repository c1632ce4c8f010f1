"""The live page and the report, with the drawing code that they share."""
